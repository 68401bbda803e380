"""Trains a small network on noisy signals alone, by SURE, and then lets it join the blend of ``ft.denoise``."""

import torch

import torchft as ft
from examples.common import arguments, descend, shape


class Network(ft.denoisers.Method):
    def __init__(self, width=16):
        super().__init__()
        self.first = torch.nn.Linear(1, width)
        self.blocks = torch.nn.ModuleList([ft.nn.ShapeBlock(width, k=128) for _ in range(2)])
        self.last = torch.nn.Linear(width, 1)

    def forward(self, y, sigma, domain):
        x = self.first(y)
        for block in self.blocks:
            x = block(x, domain)
        return self.last(x)


if __name__ == "__main__":
    options = arguments(__doc__, "learn_denoiser", 400)
    mesh = shape(options.data)
    clean = (ft.eigenbasis(mesh, 16).synthesize(torch.randn(64, 16, 1))).sign()  # only the last lines look at it
    noisy = clean + 0.8 * torch.randn_like(clean)
    network = Network()

    # With sigma=None each step would measure the noise again. Here it is white, and once is enough.
    sigma = ft.denoise(noisy[:8], mesh, return_choice=True)[1].noise.mean()

    def loss():
        return ft.denoisers.sure(network, noisy[torch.randperm(len(noisy))[:4]], sigma, mesh)

    descend(network.parameters(), loss, options.steps, 0.01)
    with torch.no_grad():
        results = {
            "noisy": noisy,
            "ft.denoise": ft.denoise(noisy, mesh),
            "learned": network(noisy, sigma, mesh),
            "both, blended": ft.denoise(noisy, mesh, method=["auto", network]),
        }
    shown = {f"{name}: error {(out - clean).square().mean().sqrt():.3f}": out[0] for name, out in results.items()}
    ft.plot.panels({"clean": clean[0], **shown}, mesh, columns=5, levels=0, limits=(-1.5, 1.5)).savefig(options.output)
    print(*shown, sep="\n")
