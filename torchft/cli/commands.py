"""The commands that apply or show a transform, for one input. Each returns its summary."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchft import filters
from torchft._progress import each
from torchft.cli import operators, output, restoring, signals
from torchft.cli.groups import Part
from torchft.cli.jobs import Job, save_picture
from torchft.cli.results import MOST_PANELS, Summary, draw, finish
from torchft.cli.settings import Inversion, Operator
from torchft.cli.signals import Loaded, Signals
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.grid import Grid
from torchft.io.files import load, open_document, save
from torchft.io.formats import PICTURES, TABLES, suffix_of
from torchft.linalg.inverted import first_gap
from torchft.linalg.normalized import capacity
from torchft.spectral.eigenpairs import eigenpairs
from torchft.transforms.base import Transform
from torchft.transforms.discrete import DiscreteTransform
from torchft.transforms.spectral import SpectralTransform

_DEFAULT_PAIRS = 20
_SHORT_TIME = 0.05  # of the time in which heat crosses the shape: enough to show a patch around the seed


def _build(operator: Operator, inversion: Inversion, domain: Domain) -> Transform:
    T = operators.build(operator, domain)
    if T is None:
        raise ValueError("give --kernel, --filter or --partition")
    if isinstance(T, DiscreteTransform) or not (inversion.inverse or inversion.round_trip):
        return T
    inverse = T.pinv(inversion.rank, inversion.regularization)
    return inverse @ T if inversion.round_trip else inverse


def transform(job: Job, operator: Operator, inversion: Inversion) -> Summary:
    inversion.require_consistent(operator)
    if operator.partition is not None and inversion.inverse:
        return _from_components(job, operator)
    loaded = signals.read(job)
    job.step("computing")
    parts = loaded.parts()
    if operator.partition is not None and not inversion.round_trip:
        return _to_components(job, operator, loaded, parts)

    transforms = [_build(operator, inversion, part.domain) for part in parts]
    results = Signals()
    for found in each(lambda name: _transformed(loaded, name, parts, transforms), list(loaded.signals)):
        results |= found
    if loaded.positions and "positions" not in results:
        raise ValueError("a bank of filters cannot move the positions; choose one filter")
    summary = finish(job, loaded, results, "reconstructed" if inversion.round_trip else "transformed")
    return summary | {"signals": list(results)}


def _to_components(job: Job, operator: Operator, loaded: Loaded, parts: list[Part]) -> Summary:
    if len(parts) > 1:
        raise ValueError("the components of several groups cannot go into one file; give --round-trip, or --by none")
    T = operators.build(operator, parts[0].domain)
    assert isinstance(T, DiscreteTransform)
    components = {
        name: _apply(T, values, loaded.domain, and_back=False).squeeze(-1) for name, values in loaded.signals.items()
    }
    return _save_components(job, T, components)


def _apply(T: Transform, values: Tensor, domain: Domain, and_back: bool) -> Tensor:
    x = values.reshape(*domain.shape, -1)
    if not isinstance(T, DiscreteTransform):
        return T(x)
    components = T(x, ~x.isnan() if x.isnan().any() else None)
    return T.inverse(components) if and_back else components


def _transformed(loaded: Loaded, name: str, parts: list[Part], transforms: list[Transform]) -> Signals:
    """One signal's result, or one for each filter of a bank. Cells that stay as they are take no part."""
    values = loaded.signals[name]
    held = loaded.held(name)
    x = values.reshape(*loaded.domain.shape, -1)
    if not isinstance(transforms[0], DiscreteTransform):
        if (values.isnan() & ~held).any():
            raise ValueError(f"{name!r} has missing values; fill them first, with torchft inpaint")
        x = restoring.filled(loaded, x) if held.any() else x
    pieces = [_apply(T, part.take(x), part.domain, and_back=True) for part, T in zip(parts, transforms, strict=True)]
    is_bank = pieces[0].ndim > x.ndim
    outs = x.new_empty(len(pieces[0]) if is_bank else 1, *x.shape)
    for part, piece in zip(parts, pieces, strict=True):
        for out, own in zip(outs, piece if is_bank else [piece], strict=True):
            part.put(out, own)
    results = outs.view(-1, *values.shape).masked_fill(held, torch.nan)
    return {f"{name}_{place}" if is_bank else name: result for place, result in enumerate(results)}


def _save_components(job: Job, T: DiscreteTransform, results: Signals) -> Summary:
    domain = T.held_domain()
    shape = T.node_shape()
    nodes = T.nodes
    where: Domain
    if isinstance(domain, Grid) and len(shape) == len(domain.shape):
        where = Grid(shape)
        where.file_details = domain.file_details
    else:
        where = PointCloud(nodes.flatten(0, -2) if nodes.is_floating_point() else domain.points[nodes])
        results = {name: values.flatten(0, len(shape) - 1) for name, values in results.items()}
    draw(job, {f"{name}, components": values for name, values in results.items()}, where)
    if job.output is not None:
        if T.degree and suffix_of(job.output) in PICTURES:
            raise ValueError("components of degree 1 and up have slopes that a picture cannot hold; use .npz")
        save(job.output, where, results)
    return {"points": len(domain), "nodes": list(shape), "signals": list(results)}


def _read_components(job: Job, path: Path, degree: int) -> Signals:
    if suffix_of(path) == ".npy":
        return {"signal": torch.tensor(signals.read_values(job, path).fields["signal"])}
    fields = load(path)[1]
    if suffix_of(path) not in TABLES or not degree:
        return fields
    monomials: dict[str, list[Tensor]] = {}  # a table has a column for each, named signal_0, signal_1, …
    for name, column in fields.items():
        monomials.setdefault(name.rpartition("_")[0], []).append(column)
    return {name: torch.stack(columns, -1) for name, columns in monomials.items()}


def _from_components(job: Job, operator: Operator) -> Summary:
    if job.selection.signal is None:
        raise ValueError("the inverse of a partition needs the original file as INPUT, and the components as --signal")
    document = open_document(job.input, signals.options_of(job))
    T = operators.build(operator, document.domain.to(job.device))
    path = job.selection.signal
    assert isinstance(T, DiscreteTransform)
    found = _read_components(job, path, T.degree)
    nodes = T.signal_spaces()[1]
    results = {}
    for name, values in found.items():
        if values.numel() % nodes.size or values.shape[0] not in (nodes.shape[0], nodes.size // nodes.terms):
            raise ValueError(
                f"{path}: {name!r} has shape {tuple(values.shape)}, but this partition has {nodes.shape} nodes"
            )
        results[name] = T.inverse(values.reshape(*nodes.shape, -1).to(job.device)).squeeze(-1)
    if list(results) == ["positions"]:
        return finish(job, signals.as_positions(job, document), results, "reconstructed")
    loaded = signals.as_fields(job, document, [], alone=isinstance(document.domain, Grid))
    return finish(job, loaded, results, "reconstructed") | {"signals": list(results)}


def spectrum(job: Job, operator: Operator, k: int | None) -> Summary:
    domain = load(job.input, fields=[], **job.reading)[0]
    job.step("computing")
    there = domain.to(job.device)
    T = operators.build(operator, there)
    if T is None:
        values, vectors = eigenpairs(
            there, min(_DEFAULT_PAIRS, capacity(there.normalized_laplacian())) if k is None else k
        )
    else:
        k = min(_DEFAULT_PAIRS, *(space.size for space in T.signal_spaces())) if k is None else k
        values, vectors = T.svd(k)[1:] if operator.normalize == "row" or operator.partition else T.spectrum(k)
    if job.plot is not None:
        from torchft import plot

        save_picture(job.plot, plot.spectrum(values, title=job.input.name, log=T is not None))
    if job.output is not None and suffix_of(job.output) in (*TABLES, ".npy"):
        save(job.output, Grid(len(values)), {"eigenvalue": values})
    elif job.output is not None:
        save(job.output, domain, {f"mode_{i}": vector.reshape(domain.shape) for i, vector in enumerate(vectors.mT)})
    return {"points": len(domain), "values": values.tolist()}


def membership(job: Job, operator: Operator, seeds: list[int]) -> Summary:
    document = open_document(job.input, signals.options_of(job))
    domain = document.domain
    job.step("computing")
    there = domain.to(job.device)
    T = operators.build(operator, there)
    if T is None:
        T = SpectralTransform(filters.Diffusion(_SHORT_TIME / first_gap(there.normalized_laplacian())), there)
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
    draw(job, results, there)
    if job.output is not None:
        arrays = {name: values.numpy(force=True) for name, values in results.items()}
        output.write_fields(job.output, document, arrays, exact=True, alone=isinstance(domain, Grid))
    return {"points": len(domain), "signals": list(results)}


def plot(job: Job, options: dict[str, Any]) -> Summary:
    loaded = signals.read(job, required=False)
    shown = {} if loaded.positions else loaded.signals
    draw(job, shown, loaded.domain, **options)
    return {"points": len(loaded.domain), **loaded.summary, "signals": list(shown)[:MOST_PANELS]}
