"""Trains a small network to denoise signals with sharp edges, which a linear filter would blur."""

import torch

import torchft as ft
from examples.common import arguments, descend, shape


class Network(torch.nn.Module):
    def __init__(self, width=16):
        super().__init__()
        self.first = torch.nn.Linear(1, width)
        self.last = torch.nn.Linear(width, 1)
        self.blocks = torch.nn.ModuleList([ft.nn.ShapeBlock(width, k=128) for _ in range(2)])

    def forward(self, x, mesh):
        x = self.first(x)
        for block in self.blocks:
            x = block(x, mesh)
        return self.last(x)


if __name__ == "__main__":
    options = arguments(__doc__, "learn_denoiser", 400)
    mesh = shape(options.data)
    network = Network()
    vectors = ft.eigenpairs(mesh, 16)[1]

    def pairs(count):
        clean = (vectors @ torch.randn(count, 16, 1)).sign()
        return clean + 0.8 * torch.randn_like(clean), clean

    def loss():
        noisy, clean = pairs(4)
        return (network(noisy, mesh) - clean).square().mean()

    descend(network.parameters(), loss, options.steps, 0.01)
    noisy, clean = pairs(16)
    results = {"noisy": noisy, "ft.denoise": ft.denoise(noisy, mesh), "learned": network(noisy, mesh).detach()}
    shown = {f"{name}: error {(out - clean).square().mean().sqrt():.3f}": out[0] for name, out in results.items()}
    ft.plot.panels({"clean": clean[0], **shown}, mesh, levels=0, limits=(-1.5, 1.5)).savefig(options.output)
    print(*shown, sep="\n")
