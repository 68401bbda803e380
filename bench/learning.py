"""Learning: accuracy over three seeds, and the cost of training. Nothing is chosen on a test split."""

import scipy.sparse
import scipy.sparse.linalg
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, figures, resident, timed
from examples import learn_filter, shape_network
from tests.helpers import own_classes


@figures
def own_layer():
    """The layer of the manual's page, beside the built-in one."""
    mesh, x = ft.nn.precompute(ft.shapes.sphere(2000), 32), torch.randn(2000, 8)
    layers = own_classes().Wave(8, 32), ft.nn.SpectralFilter(8, k=32)
    own, built_in = (timed(lambda layer=layer: layer(x, mesh).sum().backward(), 1, 2000)[0] for layer in layers)
    yield Figure("a step of the manual's own layer: time over SpectralFilter's", own / built_in, most=1.2)


@figures
def band_pass():
    errors = []
    for seed in range(3):
        torch.manual_seed(seed)
        layer, truth, _ = learn_filter.learn(ft.shapes.torus(80, 40))
        errors.append([100 * learn_filter.error(layer, truth, ft.shapes.torus(2 * size, size)) for size in (40, 120)])
    for name, worst in zip(("its own mesh", "a mesh 9× finer"), torch.tensor(errors).amax(0).tolist(), strict=True):
        yield Figure(f"learned band-pass on {name}: error, %, worst seed", worst, most=2)


def shapes_of(name, per_vertex):
    path = data.path_of(f"learning/{name}")
    return shape_network.read(path, per_vertex) if path else shape_network.generate(per_vertex)


def accuracy(title, shapes, epochs, least):
    (training, test), scores = shape_network.prepare(*shapes), []
    for seed in range(3):
        torch.manual_seed(seed)
        scores.append(100 * shape_network.predict(shape_network.train(training, epochs), test)[1])
    yield Figure(f"{title}, {epochs} epochs: accuracy, %", sum(scores) / 3, least=least)


@figures
def classify():
    return accuracy("SHREC 2011", shapes_of("shrec11.npz", False), 30, 100)


@figures
def segment():
    shapes, path = shapes_of("human_seg.npz", True), data.path_of("learning/human_seg.npz")
    counts = shape_network.copies_wanted(path) if path else [1] * len(shapes[0])
    return accuracy("Human parts, by vertex", shape_network.with_copies(*shapes, counts), 8, 91)


@figures
def fresh_clouds():
    x = torch.randn(16, 1024, 64)

    def fresh():
        return torch.nn.functional.normalize(torch.randn(16, 1024, 3), dim=2) * (0.5 + torch.rand(16, 1, 3))

    for k in (32, 128):
        block = ft.nn.ShapeBlock(64, k)
        together = timed(lambda block=block: block(x, fresh()).square().sum().backward(), 3)[0]
        looped = timed(lambda block=block: sum(y.square().sum() for y in map(block, x, fresh())).backward(), 3)[0]
        title = f"a step on 16 fresh clouds of 1,024 points with k = {k}"
        yield Figure(f"{title}: s", together)
        yield Figure(f"{title}: speed over a loop", looped / together, least=3)


@figures
def training():
    meshes, labels, _ = shapes_of("shrec11.npz", False)
    ours = timed(lambda: [ft.nn.precompute(ft.Mesh(mesh.points, mesh.faces)) for mesh in meshes])[0]
    pencils = [(L.matrix.scipy(), scipy.sparse.diags_array(L.mass.double().numpy())) for L in map(ft.laplacian, meshes)]
    theirs = timed(
        lambda: [scipy.sparse.linalg.eigsh(stiffness, 128, mass, sigma=-1e-2) for stiffness, mass in pencils]
    )[0]
    yield Figure(f"operators of {len(meshes)} shapes: speed over eigsh alone", theirs / ours, least=3)

    items, network = shape_network.prepare(meshes[:32], labels[:32], [False] * 32)[0], ft.models.ShapeNetwork(16, 30)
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
