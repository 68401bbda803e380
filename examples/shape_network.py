"""The data, the network and the training loop of the classification and segmentation examples.

A data set is an .npz file with ``vertices``, ``faces``, ``v_offsets``, ``f_offsets``, ``is_test``, and ``labels`` for
each shape or ``vertex_labels``. Faces are numbered within their own mesh.
"""

import numpy as np
import torch

import torchft as ft


def read(path, per_vertex):
    """Meshes, labels, and which are for testing."""
    with np.load(path) as file:
        vertices, faces = (np.split(file[name], file[f"{name[0]}_offsets"][1:-1]) for name in ("vertices", "faces"))
        labels = np.split(file["vertex_labels"], file["v_offsets"][1:-1]) if per_vertex else file["labels"]
        meshes = [ft.Mesh(*parts) for parts in zip(vertices, faces, strict=True)]
        return meshes, [torch.as_tensor(label).long() for label in labels], file["is_test"].tolist()


def generate(per_vertex, count=96):
    """Balls with one to four arms of any direction. The class is the number of arms, and the parts are arm and body."""
    meshes, labels = [], []
    for index in range(count):
        ball, turn = ft.shapes.sphere(300 + index), torch.linalg.qr(torch.randn(3, 3)).Q
        arms = (ft.shapes.sphere(4).points[: index % 4 + 1] + 0.1 * torch.randn(index % 4 + 1, 3)) @ turn
        reach = torch.exp(10 * (ball.points @ torch.nn.functional.normalize(arms).mT - 1)) @ (
            1 + 0.3 * torch.rand(len(arms))
        )
        meshes.append(ft.Mesh(ball.points * (1 + reach[:, None]), ball.faces))
        labels.append((reach > 0.15).long() if per_vertex else torch.tensor(index % 4))
    return meshes, labels, [index >= 3 * count // 4 for index in range(count)]


def prepare(meshes, labels, is_test):
    """Training and test items. Shapes get one area, and signatures are standardised by the training shapes alone."""
    meshes = [
        ft.nn.precompute(ft.Mesh((mesh.points * (3 / mesh.mass.sum()).sqrt()).float(), mesh.faces)) for mesh in meshes
    ]
    signatures = [ft.nn.HeatKernelSignature(torch.logspace(-2.5, 0, 16))(mesh).log() for mesh in meshes]
    deviation, mean = torch.std_mean(torch.cat([x for x, test in zip(signatures, is_test, strict=True) if not test]), 0)
    items = [(mesh, (x - mean) / deviation, label) for mesh, x, label in zip(meshes, signatures, labels, strict=True)]
    return [[item for item, test in zip(items, is_test, strict=True) if test == wanted] for wanted in (False, True)]


class Network(torch.nn.Module):
    def __init__(self, classes, per_vertex, width=64):
        super().__init__()
        self.first, self.last, self.per_vertex = torch.nn.Linear(16, width), torch.nn.Linear(width, classes), per_vertex
        self.blocks = torch.nn.ModuleList([ft.nn.ShapeBlock(width, scale=20.0) for _ in range(4)])

    def forward(self, x, shapes):
        x = self.first(x)
        for block in self.blocks:
            x = block(x, shapes)
        return self.last(x if self.per_vertex else ft.nn.pool(x, shapes))


def train(items, epochs):
    per_vertex = items[0][2].ndim > 0
    network = Network(1 + max(int(item[2].max()) for item in items), per_vertex)
    loader = torch.utils.data.DataLoader(items, 4 if per_vertex else 8, shuffle=True, collate_fn=ft.nn.collate)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, epochs * len(loader))
    for _ in range(epochs):
        for shapes, x, labels in loader:
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(network(x, shapes), labels, label_smoothing=0.1).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step(), schedule.step()
    return network.eval()


@torch.no_grad()
def predict(network, items):
    """The predicted labels of each item, and the share that is right."""
    found = [network(x, mesh).argmax(-1) for mesh, x, _ in items]
    return found, float(
        torch.cat([(label == item[2]).flatten() for label, item in zip(found, items, strict=True)]).float().mean()
    )
