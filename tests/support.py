"""``python -m tests.support`` tries each layer and each denoiser on each domain, and writes docs/support.md."""

import warnings

import torch

import torchft as ft
from bench.tables import table
from tests.helpers import ROOT, blob

PAGE = ROOT / "docs/support.md"


def mesh(size=90):
    return blob(size).to(torch.float32)


DOMAINS = {
    "mesh": mesh,
    "cloud": lambda: ft.PointCloud(mesh().points),
    "graph": lambda: ft.Graph.from_edges(mesh().faces[:, :2].mT),
    "image": lambda: ft.Grid((12, 14)),
    "series": lambda: ft.Grid(90),
    "`ft.batch`": lambda: ft.batch([mesh(60), mesh(70)]),
}
LAYERS = {
    "`SpectralFilter`": lambda _: ft.nn.SpectralFilter(2, "chebyshev", scale="auto"),
    "`SpectralFilter(k=...)`": lambda _: ft.nn.SpectralFilter(2, k=8),
    "`SpectralConv`": lambda _: ft.nn.SpectralConv(2, 2, 3),
    "`FuzzyConv`": lambda dim: ft.nn.FuzzyConv(2, 2, 3, dim, bounds=(-2, 90) if dim == 1 else (-3, 15)),
    "`ShapeBlock`": lambda _: ft.nn.ShapeBlock(2, k=8),
    "`KernelLayer`": lambda dim: ft.nn.KernelLayer(torch.rand(4, dim), 5.0),
}
DENOISERS = {
    "`ft.denoise`": lambda y, _, domain: ft.denoise(y, domain),
    **{
        f"`{name}`": getattr(ft.denoisers, name)()
        for name in ("BM3D", "NonLocalMeans", "Wavelets", "TotalVariation", "Tikhonov", "LowRank")
    },
}
TOOLS = {
    "C (eager)": lambda call, x: torch.compile(call, fullgraph=True, backend="eager")(x),
    "V": lambda call, x: torch.vmap(call)(x[None])[0],
    "A": lambda call, x: torch.autocast("cpu", torch.bfloat16)(call)(x),
}


def trains(call, x):
    """Whether it gives a gradient. The only other outcome allowed is a clear refusal."""
    try:
        out = call(x.requires_grad_())
    except ValueError:
        return False
    assert torch.autograd.grad(out.square().sum(), x)[0].isfinite().all()
    return True


def agrees(tool, call, x):
    torch.compiler.reset()
    try:
        found = tool(call, x)
    except RuntimeError:
        return False
    assert (found - call(x)).norm() <= 0.05 * call(x).norm()
    return True


def layer_cell(name, domain):
    layer = LAYERS[name](len(domain.shape) if isinstance(domain, ft.Grid) else 3)
    x = torch.randn(*domain.shape, 2)

    def call(x):
        return layer(x, domain)

    if not trains(call, x):
        return "no"
    return " ".join(["yes:", *(letter for letter, tool in TOOLS.items() if agrees(tool, call, x.detach()))])


def denoiser_cell(name, domain):
    return "yes" if trains(lambda y: DENOISERS[name](y, 0.5, domain), torch.randn(*domain.shape, 1)) else "no"


def row(name):
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        return [name, *((layer_cell if name in LAYERS else denoiser_cell)(name, make()) for make in DOMAINS.values())]


if __name__ == "__main__":
    PAGE.write_text(f"""# What works where

The tests run every cell of these tables, and `python -m tests.support` writes them. "Yes" is a result and its gradient.
"No" is an error that names the cause.

## Layers

After one plain call, a layer also gives the same result under `torch.compile(fullgraph=True)` (C), `vmap` (V) and
autocast (A). [Learning](learning.md#pytorchs-tools) has the other tools.

**These cells are compiled with `backend="eager"`.** That shows that Dynamo takes the layer whole, and tests no
generated code. `tests/nn/test_toolchain.py` also runs each layer and its backward with `aot_eager`, and `ShapeBlock`
alone with Inductor, the default, on a CPU. `TORCHFT_COMPILER=inductor` takes that for all of those.

{table(["Layer", *DOMAINS], map(row, LAYERS))}

## Denoisers

{table(["Denoiser", *DOMAINS], map(row, DENOISERS))}
""")
