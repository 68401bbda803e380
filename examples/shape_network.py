"""The data and the training loop of the classification and segmentation examples.

A data set is an .npz file with ``vertices``, ``faces``, ``v_offsets``, ``f_offsets``, ``is_test``, and ``labels`` for
each shape or ``vertex_labels``. Faces are numbered within their own mesh. It may have ``names``.
"""

import functools

import numpy as np
import torch

import torchft as ft

WIDTHS = (0.02, 0.04, 0.08, 0.16)  # of the Gaussians that look around each vertex, on a shape of area 3


def read(path, per_vertex):
    """Meshes, labels, and which are for testing."""
    with np.load(path) as file:
        vertices, faces = (np.split(file[name], file[f"{name[0]}_offsets"][1:-1]) for name in ("vertices", "faces"))
        labels = np.split(file["vertex_labels"], file["v_offsets"][1:-1]) if per_vertex else file["labels"]
        meshes = [ft.Mesh(*parts) for parts in zip(vertices, faces, strict=True)]
        return meshes, [torch.as_tensor(label).long() for label in labels], file["is_test"].tolist()


def generate(per_vertex, count=48):
    """Balls with one to four arms of any direction. The class is the number of arms, and the parts are arm and body."""
    meshes, labels = [], []
    for index in range(count):
        ball = ft.shapes.sphere(300 + index)
        turn = torch.linalg.qr(torch.randn(3, 3)).Q
        arms = (ft.shapes.sphere(4).points[: index % 4 + 1] + 0.1 * torch.randn(index % 4 + 1, 3)) @ turn
        reach = torch.exp(10 * (ball.points @ torch.nn.functional.normalize(arms).mT - 1)) @ (
            1 + 0.3 * torch.rand(len(arms))
        )
        meshes.append(ft.Mesh(ball.points * (1 + reach[:, None]), ball.faces))
        labels.append((reach > 0.15).long() if per_vertex else torch.tensor(index % 4))
    return meshes, labels, [index >= 3 * count // 4 for index in range(count)]


def copies_wanted(path):
    """One changed copy of each training shape; and three of Adobe's, which are few and each of another build."""
    with np.load(path) as file:
        names = file["names"] if "names" in file else [""] * len(file["is_test"])
    return [3 if "adobe" in name else 1 for name in names]


def of_one_size(points, faces):
    mesh = ft.Mesh(points - points.mean(0), faces)
    return ft.Mesh((mesh.points * (3 / mesh.mass.sum()).sqrt()).float(), faces)


def normals_of(mesh):
    a, b, c = mesh.points[mesh.faces].unbind(1)
    by_corner = torch.linalg.cross(b - a, c - a).repeat_interleave(3, 0)
    return torch.nn.functional.normalize(torch.zeros_like(mesh.points).index_add(0, mesh.faces.flatten(), by_corner))


def of_another_build(mesh):
    """The shape fattened or thinned in places, bent a little, and stretched."""
    mesh = of_one_size(mesh.points, mesh.faces)
    waves = torch.sin(mesh.points @ (2.5 * torch.randn(3, 8)) + 2 * torch.pi * torch.rand(8))
    smooth_normals = ft.SpectralTransform(ft.filters.Diffusion(1e-3), mesh)(normals_of(mesh))
    thickening = (0.04 * torch.rand(()) - 0.01 + waves @ (0.005 * torch.randn(8, 1))).clamp(min=-0.012)
    points = mesh.points + thickening * smooth_normals + waves @ (0.02 * torch.randn(8, 3))
    return ft.Mesh(points @ (torch.eye(3) + 0.08 * torch.randn(3, 3)), mesh.faces)


def with_copies(meshes, labels, is_test, counts):
    """Adds that many changed copies of each training shape."""
    sources = [place for place, count in enumerate(counts) if not is_test[place] for _ in range(count)]
    copies = [of_another_build(meshes[place]) for place in sources]
    return meshes + copies, labels + [labels[place] for place in sources], is_test + [False] * len(sources)


def surroundings(mesh):
    """What kernel transforms see around each vertex. Heat cannot tell how thick a limb is, or how it bends."""
    normals = normals_of(mesh)
    features = []
    signals = torch.cat([torch.ones(len(mesh), 1), mesh.points, normals], 1)
    for width in WIDTHS:
        density, centres, mean_normals = ft.KernelTransform(ft.kernels.Gaussian(width), mesh)(signals).split(
            [1, 3, 3], 1
        )
        density = density.clamp(min=1e-12)
        offsets = (centres / density - mesh.points) / width
        features += [density[:, 0].log(), (offsets * normals).sum(1), offsets.norm(dim=1)]
        features.append((mean_normals / density * normals).sum(1))
    return torch.stack(features, 1)


def prepare(meshes, labels, is_test):
    """Training and test items. Shapes get one area, and features are standardised by the training shapes alone."""
    meshes = [ft.nn.precompute(of_one_size(mesh.points, mesh.faces)) for mesh in meshes]
    signature = ft.nn.HeatKernelSignature(torch.logspace(-2.5, 0, 16))
    features = [signature(mesh).log() for mesh in meshes]
    if labels[0].ndim:  # parts
        features = [torch.cat([own, surroundings(mesh)], 1) for own, mesh in zip(features, meshes, strict=True)]
    deviation, mean = torch.std_mean(torch.cat([x for x, test in zip(features, is_test, strict=True) if not test]), 0)
    items = [(mesh, (x - mean) / deviation, label) for mesh, x, label in zip(meshes, features, labels, strict=True)]
    return [[item for item, test in zip(items, is_test, strict=True) if test == wanted] for wanted in (False, True)]


def train(items, epochs):
    per_vertex = items[0][2].ndim > 0
    network = ft.models.ShapeNetwork(
        items[0][1].shape[1], 1 + max(int(item[2].max()) for item in items), per_point=per_vertex
    )
    collate = functools.partial(ft.nn.collate, per_point=[1, 2] if per_vertex else [1])
    loader = torch.utils.data.DataLoader(items, 4 if per_vertex else 8, shuffle=True, collate_fn=collate)
    return fit(network, loader, epochs)


def fit(network, loader, epochs):
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, epochs * len(loader))
    for _ in range(epochs):
        for shapes, x, labels in loader:
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(network(x, shapes), labels, label_smoothing=0.1).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    return network.eval()


@torch.no_grad()
def predict(network, items):
    """The predicted labels of each item, and the share that is right."""
    found = [network(x, mesh).argmax(-1) for mesh, x, _ in items]
    return found, float(
        torch.cat([(label == item[2]).flatten() for label, item in zip(found, items, strict=True)]).float().mean()
    )


def draw_parts(items, found, path):
    """The given and the predicted parts of the first four."""
    shown = {f"test shape {i}: given": (item[2], item[0]) for i, item in enumerate(items[:4])}
    shown |= {f"test shape {i}: found": (found[i], item[0]) for i, item in enumerate(items[:4])}
    ft.plot.panels(shown, None, levels=0, shared=True, cmap="turbo").savefig(path)
