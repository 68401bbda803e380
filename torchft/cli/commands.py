"""What each command does to one input. Each returns its summary."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchft import filters
from torchft.cli import operators, signals
from torchft.cli.jobs import Job, save_picture
from torchft.cli.settings import Operator
from torchft.cli.signals import Loaded, Signals
from torchft.denoising import denoiser, inpainting
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.grid import Grid
from torchft.domains.modes import eigenpairs
from torchft.io.files import load, save, suffix_of
from torchft.linalg.lowest import capacity, first_gap
from torchft.transforms.discrete import DiscreteTransform
from torchft.transforms.spectral import SpectralTransform

Summary = dict[str, Any]
_MOST_PANELS = 12


def _draw(job: Job, shown: dict[str, tuple[Tensor | None, Domain]], columns: int | None = None, **options: Any) -> None:
    if job.plot is None:
        return
    from torchft.plot import panels

    job.step("drawing")
    pairs = {}
    for title, (values, domain) in list(shown.items())[:_MOST_PANELS]:
        if values is not None and values.ndim > len(domain.shape):
            values = values.flatten(len(domain.shape))
            coloured = isinstance(domain, Grid) and values.shape[-1] == 3
            values, title = (
                (values, title) if coloured or values.shape[-1] == 1 else (values[..., 0], f"{title} (first channel)")
            )
        pairs[title] = values, domain
    options["cmap"] = options.get("cmap") or ("gray" if isinstance(domain, Grid) else "viridis")
    series = len(domain.shape) == 1 and domain.points.shape[1] == 1
    save_picture(job.plot, panels(pairs, domain, columns=None if series else columns, **options))


def _finish(job: Job, loaded: Loaded, results: Signals, verb: str) -> Summary:
    domain, shown = loaded.domain, dict[str, tuple[Tensor | None, Domain]]()
    for name, result in results.items():
        if loaded.positions:
            shown = {"input": (None, domain), verb: (None, domain.with_points(result))}
        else:
            shown |= {name: (loaded.signals[name], domain)} if name in loaded.signals else {}
            shown[f"{name}, {verb}"] = result, domain
    job.step("writing")
    if job.output is not None:
        loaded.write(job.output, results)
    _draw(job, shown, min(len(shown), 2 if len(shown) < 8 else 4), shared=len(results) == 1 and verb != "transformed")
    return {"points": len(domain)}


def _usable(job: Job, loaded: Loaded) -> tuple[Tensor, Tensor]:
    """The stacked signals, and which channels have any value. A row of readings that is all empty stays so."""
    job.step("computing")
    x = signals.stacked(loaded.signals, len(loaded.domain.shape))
    if x.isinf().any():
        raise ValueError("the signal holds an infinite value; correct it, or name it as missing (--missing)")
    used = ~x.isnan().flatten(0, -2).all(0)
    if not used.any():
        raise ValueError("the signal has no known value")
    return x, used


def denoise(job: Job, options: dict[str, Any]) -> Summary:
    loaded = signals.read(job)
    (x, used), axes = _usable(job, loaded), len(loaded.domain.shape)
    missing, out = x.isnan() & used, x.clone()
    mask = ~missing[..., used] if missing.any() else None
    out[..., used], choice = denoiser.denoise(x[..., used], loaded.domain, mask, return_choice=True, **options)
    figures = x.new_full((6, len(used)), torch.nan, dtype=torch.float64)
    figures[:3, used], figures[3] = torch.stack([part.double() for part in choice]), missing.flatten(0, -2).sum(0)
    figures[4] = (out - x).square().flatten(0, -2).nanmean(0)
    figures[5, used] = choice.outliers.double()
    described = {}
    for name, part in zip(
        loaded.signals, figures.split([v.shape[axes:].numel() for v in loaded.signals.values()], 1), strict=True
    ):
        rank, freedom, noise = part[:3].nanmedian(1).values.tolist()
        described[name] = {"noise": noise, "change": float(part[4].nanmean().sqrt()), "filled": int(part[3].sum())}
        described[name] |= {"outliers": int(part[5].nansum())} if part[5].nansum() else {}
        described[name] |= {"rank": int(rank)} if rank > 0 else {"freedom": round(freedom, 1)} if freedom > 0 else {}
    return _finish(job, loaded, signals.unstacked(out, loaded.signals, axes), "denoised") | {"signals": described}


def _marked(job: Job, path: Path, domain: Domain) -> Tensor:
    fields = {name: values for name, values in signals.read_values(job, path)[1].items() if name != "alpha"}
    values = fields.get("mask", next(iter(fields.values())) if len(fields) == 1 else None)
    if values is None or values.shape[: len(domain.shape)] != domain.shape:
        raise ValueError(f"{path} must hold one field, or one named 'mask', of shape {domain.shape}")
    threshold = 0.5 if "image" in fields else 0  # JPEG blurs a mask
    return (values.double().reshape(*domain.shape, -1).abs() > threshold).any(-1, keepdim=True).to(domain.device)


def inpaint(job: Job, mask: Path | None, holes: Path | None) -> Summary:
    loaded = signals.read(job)
    (x, used), domain = _usable(job, loaded), loaded.domain
    known = ~x.isnan()
    known = known if mask is None else known & _marked(job, mask, domain)
    known = known if holes is None else known & ~_marked(job, holes, domain)
    out, axes = x.clone(), len(domain.shape)
    out[..., used] = inpainting.inpaint(x[..., used], domain, known[..., used])
    loaded = loaded._replace(signals=signals.unstacked(torch.where(known, x, torch.nan), loaded.signals, axes))
    return _finish(job, loaded, signals.unstacked(out, loaded.signals, axes), "filled") | {
        "filled": int((~known & used).sum())
    }


def transform(
    job: Job, operator: Operator, inverse: bool, round_trip: bool, rank: int | None, regularization: float | None
) -> Summary:
    if (inverse and round_trip) or (
        not inverse and not round_trip and (rank is not None or regularization is not None)
    ):
        raise ValueError("give one of --inverse and --round-trip at most; --rank and --regularization need one")
    if operator.partition is not None and (rank is not None or regularization is not None):
        raise ValueError("a partition has its classical inverse, which takes neither --rank nor --regularization")
    if operator.partition is not None and inverse:
        return _from_components(job, operator)
    loaded = signals.read(job)
    job.step("computing")
    domain, results = loaded.domain, Signals()
    if (T := operators.build(operator, domain)) is None:
        raise ValueError("give --kernel, --filter or --partition")
    if not isinstance(T, DiscreteTransform) and (inverse or round_trip):
        T = T.pinv(rank, regularization) @ T if round_trip else T.pinv(rank, regularization)
    for name, values in loaded.signals.items():
        x = values.reshape(*domain.shape, -1)
        if isinstance(T, DiscreteTransform):
            out = T(x, ~x.isnan() if x.isnan().any() else None)
            out = T.inverse(out) if round_trip else out
        elif x.isnan().any():
            raise ValueError(f"{name!r} has missing values; fill them first, with torchft inpaint")
        else:
            out = T(x)
        out = out[..., 0] if out.shape[-1] == 1 else out
        bank = not isinstance(T, DiscreteTransform) and out.numel() > values.numel()
        results |= {f"{name}_{i}": part for i, part in enumerate(out)} if bank else {name: out}
    if isinstance(T, DiscreteTransform) and not round_trip:
        return _save_components(job, T, results)
    if loaded.positions and "positions" not in results:
        raise ValueError("a bank of filters cannot move the positions; choose one filter")
    return _finish(job, loaded, results, "reconstructed" if round_trip else "transformed") | {"signals": list(results)}


def _save_components(job: Job, T: DiscreteTransform, results: Signals) -> Summary:
    domain, shape, nodes = T.held_domain(), T.node_shape(), T.nodes
    where: Domain
    if isinstance(domain, Grid) and len(shape) == len(domain.shape):
        where = Grid(shape)
        where.file_details = domain.file_details
    else:
        where = PointCloud(nodes.flatten(0, -2) if nodes.is_floating_point() else domain.points[nodes])
        results = {name: values.flatten(0, len(shape) - 1) for name, values in results.items()}
    _draw(job, {f"{name}, components": (values, where) for name, values in results.items()})
    if job.output is not None:
        if T.degree and suffix_of(job.output) in (".png", ".jpg", ".jpeg", ".tif", ".tiff"):
            raise ValueError("components of degree 1 and up have slopes that a picture cannot hold; use .npz")
        save(job.output, where, results)
    return {"points": len(domain), "nodes": list(shape), "signals": list(results)}


def _from_components(job: Job, operator: Operator) -> Summary:
    if job.selection.signal is None:
        raise ValueError("the inverse of a partition needs the original file as INPUT, and the components as --signal")
    domain, fields = load(job.input, **job.reading)
    T, path = operators.build(operator, domain.to(job.device)), job.selection.signal
    assert isinstance(T, DiscreteTransform)
    found = signals.read_values(job, path)[1] if suffix_of(path) == ".npy" else load(path)[1]
    if suffix_of(path) in (".csv", ".tsv") and T.degree:  # a table has a column for each monomial
        stems = dict.fromkeys(name.rpartition("_")[0] for name in found)
        found = {
            stem: torch.stack([v for name, v in found.items() if name.rpartition("_")[0] == stem], -1) for stem in stems
        }
    nodes, results = T.signal_spaces()[1], {}
    for name, values in found.items():
        if values.numel() % nodes.size or values.shape[0] not in (nodes.shape[0], nodes.size // nodes.terms):
            raise ValueError(
                f"{path}: {name!r} has shape {tuple(values.shape)}, but this partition has {nodes.shape} nodes"
            )
        results[name] = T.inverse(values.reshape(*nodes.shape, -1).to(job.device)).squeeze(-1)
    if list(results) == ["positions"]:
        return _finish(job, signals.as_positions(job, domain, fields), results, "reconstructed")
    kept = {} if isinstance(domain, Grid) else fields
    return _finish(job, signals.as_fields(job, domain, kept, {}), results, "reconstructed") | {"signals": list(results)}


def spectrum(job: Job, operator: Operator, k: int | None) -> Summary:
    domain = load(job.input, fields=[], **job.reading)[0]
    job.step("computing")
    there = domain.to(job.device)
    T = operators.build(operator, there)
    if T is None:
        values, vectors = eigenpairs(there, min(20, capacity(there.pencil())) if k is None else k)
    else:
        k = min(20, *(space.size for space in T.signal_spaces())) if k is None else k
        values, vectors = T.svd(k)[1:] if operator.normalize == "row" or operator.partition else T.spectrum(k)
    if job.plot is not None:
        from torchft import plot

        save_picture(job.plot, plot.spectrum(values, title=job.input.name, log=T is not None))
    if job.output is not None and suffix_of(job.output) in (".csv", ".tsv", ".npy"):
        save(job.output, Grid(len(values)), {"eigenvalue": values})
    elif job.output is not None:
        save(job.output, domain, {f"mode_{i}": vector.reshape(domain.shape) for i, vector in enumerate(vectors.mT)})
    return {"points": len(domain), "values": values.tolist()}


def membership(job: Job, operator: Operator, seeds: list[int]) -> Summary:
    domain, fields = load(job.input, **job.reading)
    job.step("computing")
    there = domain.to(job.device)
    T = operators.build(operator, there) or SpectralTransform(
        filters.Diffusion(0.05 / first_gap(there.pencil())), there
    )
    if isinstance(T, DiscreteTransform):
        count = T.signal_spaces()[1].size
        if T.degree or not all(0 <= seed < count for seed in seeds):
            raise ValueError(f"--seed must name one of the {count} nodes, at degree 0")
        impulses = torch.arange(count, device=job.device) == torch.tensor(seeds, device=job.device)[:, None]
        found = T.inverse(impulses.to(domain.dtype).view(-1, *T.node_shape(), 1))
    else:
        found = T.membership(seeds)
    results = {
        f"membership_{seed}": values.reshape(-1, len(domain)).mT.reshape(*domain.shape, -1).squeeze(-1)
        for seed, values in zip(seeds, found, strict=True)
    }
    _draw(job, {name: (values, there) for name, values in results.items()})
    if job.output is not None:
        signals.as_fields(job, domain, {} if isinstance(domain, Grid) else fields, {}).write(job.output, results)
    return {"points": len(domain), "signals": list(results)}


def plot(job: Job, options: dict[str, Any]) -> Summary:
    loaded = signals.read(job, required=False)
    shown = {} if loaded.positions else loaded.signals
    _draw(
        job,
        {name: (values, loaded.domain) for name, values in shown.items()} or {job.input.name: (None, loaded.domain)},
        **options,
    )
    return {"points": len(loaded.domain), "signals": list(shown)[:_MOST_PANELS]}
