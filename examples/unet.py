"""Segments shapes with a U-Net whose pooling is the F-transform. It needs no eigenvectors."""

import functools

import torch
from torch import nn

import torchft as ft
from examples import shape_network as shapes
from examples.common import arguments


def block(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, outputs), nn.LayerNorm(outputs), nn.GELU(), nn.Linear(outputs, outputs))


class UNet(nn.Module):
    def __init__(self, inputs, outputs, width=64, depth=3):
        super().__init__()
        self.first = nn.Sequential(nn.BatchNorm1d(inputs), block(inputs, width))
        self.last = nn.Linear(width, outputs)
        self.down = nn.ModuleList(block(width, width) for _ in range(depth))
        self.up = nn.ModuleList(block(2 * width, width) for _ in range(depth))

    def forward(self, x, domain):
        x, skipped = self.first(x), []
        for T, down, up in zip(ft.hierarchy(domain), self.down, self.up, strict=False):
            skipped.append((T, up, x))
            x = down(T(x))  # a signal on T.coarse, where any layer of ft.nn could act too
        for T, up, fine in reversed(skipped):
            x = fine + up(torch.cat([fine, T.inverse(x)], -1))
        return self.last(x)


def item(mesh, labels):
    mesh = shapes.of_one_size(mesh.points, mesh.faces)
    ft.hierarchy(mesh)  # the mesh keeps it, and collate joins those of a batch
    return mesh, shapes.surroundings(mesh), labels


if __name__ == "__main__":
    options = arguments(__doc__, "unet", 10)
    meshes, labels, is_test = shapes.read(options.data, True) if options.data else shapes.generate(True)
    items = list(map(item, meshes, labels))
    training, test = ([own for own, held in zip(items, is_test, strict=True) if held == kind] for kind in (False, True))

    network = UNet(items[0][1].shape[1], 1 + max(int(own.max()) for own in labels))
    collate = functools.partial(ft.nn.collate, per_point=[1, 2])
    loader = torch.utils.data.DataLoader(training, 4, shuffle=True, collate_fn=collate)
    shapes.fit(network, loader, options.steps)
    found, accuracy = shapes.predict(network, test)
    shapes.draw_parts(test, found, options.output)
    print(f"test accuracy: {accuracy:.1%}")
