"""Which model of the noise a signal gets: white or correlated. Denoising and ``estimate_noise`` both start here."""

import warnings
from typing import Any, cast

import torch
from torch import Tensor

from torchft._checks import all_true_like, everywhere
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.base import Method, Problem
from torchft.denoisers.frames import LIMIT, Units
from torchft.denoisers.methods import bm3d
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.methods.linear import LinearMethod
from torchft.denoisers.methods.lowrank import LowRank
from torchft.denoisers.methods.tikhonov import Tikhonov
from torchft.denoisers.methods.tv import TotalVariation
from torchft.denoisers.methods.wavelets import Wavelets
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.neighbors.series import SeriesNeighborhood
from torchft.denoisers.noise import channels, correlated, counts, repeats
from torchft.denoisers.noise.model import Assumptions, Model, fit_correlated, fit_white

Spectrum = correlated.Measured | repeats.Measured


def default_methods(neighbors: Neighborhood) -> list[BuiltIn]:
    if isinstance(neighbors, GridNeighborhood):
        return [Tikhonov(), *([bm3d.BM3D()] if bm3d.suits(neighbors.shape) else []), TotalVariation()]
    if isinstance(neighbors, SeriesNeighborhood):
        return [LowRank(), Tikhonov(), Wavelets(), TotalVariation()]
    return [*([] if neighbors.domain.points is None else [LowRank()]), Tikhonov(), TotalVariation()]


def normalised(problem: Problem) -> Problem:
    """With its holes filled in, and its units chosen."""
    y = problem.copies[0].mT.contiguous().mT  # the loops, and sums over the samples, are fastest on contiguous channels
    known = all_true_like(y) if problem.known is None else problem.known
    y = y if problem.known is None or everywhere(known) else problem.neighbors.fill(y, known)
    units, draws = Units.of(y), problem.draws
    if draws is not None:
        draw = repeats.levelled(problem.neighbors, units.scaled(y), known, draws[0] / units.spread)
        draws = units.spread * draw[None]
    return problem._replace(copies=y[None], known=known, frame=problem.frame._replace(units=units), draws=draws)


def colour(problem: Problem, assumptions: Assumptions, may_be: bool = False) -> tuple[Spectrum | None, list[bool]]:
    """The noise's spectrum, and whether each signal's noise is taken to be correlated. One answer may stand for all."""
    said, units = assumptions.correlated, problem.frame.units
    spectrum: Spectrum | None = None
    if said is not False and problem.draws is not None:
        spectrum = repeats.measure(problem.neighbors, problem.draws[0] / units.spread)
    elif said or (said is None and (may_be or problem.sigma is None)):
        spectrum = correlated.measure(problem.neighbors, units.scaled(problem.copies[0]), problem.known)
    if spectrum is None and said:
        warnings.warn(correlated.TOO_SMALL, stacklevel=2)
    if spectrum is None or said:
        return spectrum, [spectrum is not None]
    return spectrum, spectrum.is_noise.tolist()


def warn_if_open(problem: Problem, spectrum: Spectrum | None, white: Tensor) -> None:
    """For a verdict that was left to the data, and the deviation that was then found."""
    if isinstance(spectrum, correlated.Measured) and problem.is_guessed():
        correlated.warn_if_open(spectrum, white, problem.frame.units.spread)


def given_variance(problem: Problem) -> Any:
    """In the problem's units, or None."""
    return None if problem.sigma is None else (problem.sigma / problem.frame.units.spread).clamp(max=LIMIT).square()


def modelled(
    problem: Problem, spectrum: Any, assumptions: Assumptions, defaults: list[BuiltIn]
) -> tuple[Model, Problem]:
    """The model, and the problem that it poses to the methods. The linear ``defaults`` bound white noise."""
    neighbors, banks = problem.neighbors, dict[Method, list[FilterBank]]()

    def least_residual(y: Tensor) -> Tensor:
        banks.update({own: own.filter_banks(y, neighbors) for own in defaults if isinstance(own, LinearMethod)})
        least = torch.stack([bank.variance for own in banks.values() for bank in own]).amin(0).view(len(y), 1, -1)
        fitted = neighbors.beyond_cubics(y)
        return least if fitted is None else torch.minimum(least, fitted)

    y, known, units, keeps = problem.copies[0], problem.known, problem.frame.units, assumptions.keep_outliers
    x = units.scaled(y)
    if assumptions.counts:
        model = counts.fit_counts(neighbors, y, known, cast(Tensor, problem.sigma).square(), units, keeps)
    elif problem.draws is not None:
        model = repeats.fit_repeated(neighbors, x, known, problem.draws[0] / units.spread, spectrum, keeps)
    elif spectrum is None:
        model = fit_white(neighbors, x, known, given_variance(problem), keeps, least_residual)
    else:
        model = fit_correlated(neighbors, x, known, given_variance(problem), spectrum, keeps)
    if problem.is_guessed() and spectrum is None:
        model = channels.remeasured(neighbors, model)
    posed = problem._replace(copies=model.extended[None], known=model.sources, noise=model.noise, draws=model.draws)
    return model, posed._replace(opponent=model.opponent, banks=banks)
