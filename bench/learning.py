"""Learning: accuracy over three seeds, and the cost of training. Nothing is chosen on a test split."""

import scipy.sparse
import scipy.sparse.linalg
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, figures, resident, timed
from examples import learn_filter, shape_network


@figures
def band_pass():
    errors = []
    for seed in range(3):
        torch.manual_seed(seed)
        layer, truth, _ = learn_filter.learn(ft.shapes.torus(80, 40))
        errors.append([100 * learn_filter.error(layer, truth, ft.shapes.torus(2 * size, size)) for size in (40, 120)])
    for name, worst in zip(("its own mesh", "a mesh 9× finer"), torch.tensor(errors).amax(0).tolist(), strict=True):
        yield Figure(f"learned band-pass on {name}: error, %, worst seed", worst, most=2)


def accuracy(name, per_vertex, epochs, least):
    (training, test), scores = shape_network.prepare(*shape_network.read(data("learning", name), per_vertex)), []
    for seed in range(3):
        torch.manual_seed(seed)
        scores.append(100 * shape_network.predict(shape_network.train(training, epochs), test)[1])
    yield Figure(
        f"{name}, {epochs} epochs: accuracy, %, mean of {', '.join(f'{s:.1f}' for s in scores)}",
        sum(scores) / 3,
        least=least,
    )


@figures
def classify():
    return accuracy("shrec11.npz", False, 30, 99)


@figures
def segment():
    return accuracy("human_seg.npz", True, 20, 89.8)


@figures
def training():
    meshes, labels, _ = shape_network.read(data("learning", "shrec11.npz"), False)
    ours = timed(lambda: [ft.nn.precompute(ft.Mesh(mesh.points, mesh.faces)) for mesh in meshes])[0]
    pencils = [(L.matrix.scipy(), scipy.sparse.diags_array(L.mass.double().numpy())) for L in map(ft.laplacian, meshes)]
    theirs = timed(
        lambda: [scipy.sparse.linalg.eigsh(stiffness, 128, mass, sigma=-1e-2) for stiffness, mass in pencils]
    )[0]
    yield Figure(f"operators of 600 shapes, in {ours:.1f} s: speed over eigsh alone", theirs / ours, least=3)

    items, network = shape_network.prepare(meshes[:32], labels[:32], [False] * 32)[0], shape_network.Network(30, False)
    optimiser = torch.optim.Adam(network.parameters(), fused=True)

    def step(items, batched=True):
        optimiser.zero_grad()
        shapes, x, labels = ft.nn.collate(items) if batched else (None, None, torch.stack([item[2] for item in items]))
        scores = network(x, shapes) if batched else torch.stack([network(x, mesh) for mesh, x, _ in items])
        torch.nn.functional.cross_entropy(scores, labels).backward()
        optimiser.step()

    yield Figure(
        "a step on 16 shapes: speed over a loop",
        timed(lambda: step(items[:16], False))[0] / timed(lambda: step(items[:16]))[0],
        least=2,
    )
    sizes = []
    for index in range(1000):
        step([items[index % 32], items[index * 7 % 31]])
        sizes.append(resident())
    yield Figure(
        "memory gained from step 200 to step 1,000: MB", (max(sizes[-100:]) - max(sizes[100:200])) / 1e6, most=10
    )
