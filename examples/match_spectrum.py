"""Moves a shape's vertices until its Laplacian has the spectrum of a stretched copy."""

import torch

import torchft as ft
from examples.common import arguments, descend, shape

if __name__ == "__main__":
    options = arguments(__doc__, "match_spectrum", 150)
    start = shape(options.data) if options.data else ft.shapes.sphere(800)
    target = ft.Mesh(start.points * torch.tensor([1.5, 0.9, 0.6]), start.faces)
    wanted = ft.eigenpairs(target, 16)[0]
    # The displacement is kept smooth by making it of the shape's own lowest modes.
    modes = ft.eigenpairs(start, 9)[1]
    amounts = (0.02 * torch.randn(9, 3)).requires_grad_()

    def moved():
        return ft.Mesh(start.points + modes @ amounts, start.faces)

    losses = descend(
        [amounts],
        lambda: (ft.eigenpairs(moved(), 16)[0] / wanted.clamp(min=1e-9) - 1)[wanted > 0].square().mean(),
        options.steps,
        0.03,
    )
    titles = f"start: spectrum off by {losses[0] ** 0.5:.0%}", f"moved: off by {losses[-1] ** 0.5:.1%}", "target"
    shown = {
        title: (ft.eigenpairs(mesh, 2)[1][:, 1], mesh)
        for title, mesh in zip(titles, (start, moved(), target), strict=True)
    }
    ft.plot.panels(shown, start).savefig(options.output)
    print(*titles[:2], sep="\n")
