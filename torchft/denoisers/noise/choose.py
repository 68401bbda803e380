"""Which model of the noise a signal gets: white or correlated. Denoising and ``estimate_noise`` both start here."""

from typing import Any

import torch
from torch import Tensor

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
from torchft.denoisers.noise import correlated
from torchft.denoisers.noise.model import Model, fit_correlated, fit_white


def default_methods(neighbors: Neighborhood) -> list[BuiltIn]:
    if isinstance(neighbors, GridNeighborhood):
        return [Tikhonov(), *([bm3d.BM3D()] if bm3d.suits(neighbors.shape) else []), TotalVariation()]
    if isinstance(neighbors, SeriesNeighborhood):
        return [LowRank(), Tikhonov(), Wavelets(), TotalVariation()]
    return [*([] if neighbors.domain.points is None else [LowRank()]), Tikhonov(), TotalVariation()]


def normalised(problem: Problem) -> Problem:
    """With its holes filled in, and its units chosen."""
    y = problem.copies[0].mT.contiguous().mT  # the loops, and sums over the samples, are fastest on contiguous channels
    known = torch.ones_like(y, dtype=torch.bool) if problem.known is None else problem.known
    y = y if problem.known is None or known.all() else problem.neighbors.fill(y, known)
    return problem._replace(copies=y[None], known=known, frame=problem.frame._replace(units=Units.of(y)))


def colour(problem: Problem, said: bool | None, may_be: bool = False) -> tuple[correlated.Measured | None, list[bool]]:
    """The noise's spectrum, and whether each signal's noise is taken to be correlated. One answer may stand for all."""
    spectrum = None
    if said or (said is None and (may_be or problem.sigma is None)):
        spectrum = correlated.measure(problem.neighbors, problem.frame.units.scaled(problem.copies[0]), problem.known)
    return spectrum, correlated.decided(spectrum, insists=bool(said))


def given_variance(problem: Problem) -> Any:
    """In the problem's units, or None."""
    return None if problem.sigma is None else (problem.sigma / problem.frame.units.spread).clamp(max=LIMIT).square()


def modelled(
    problem: Problem, spectrum: correlated.Measured | None, keep_outliers: bool, defaults: list[BuiltIn]
) -> tuple[Model, Problem]:
    """The model, and the problem that it poses to the methods. The linear ``defaults`` bound white noise."""
    neighbors, banks = problem.neighbors, dict[Method, list[FilterBank]]()

    def least_residual(y: Tensor) -> Tensor:
        banks.update({own: own.filter_banks(y, neighbors) for own in defaults if isinstance(own, LinearMethod)})
        least = torch.stack([bank.variance for own in banks.values() for bank in own]).amin(0).view(len(y), 1, -1)
        fitted = neighbors.beyond_quadratics(y)
        return least if fitted is None else torch.minimum(least, fitted)

    signal = neighbors, problem.frame.units.scaled(problem.copies[0]), problem.known, given_variance(problem)
    if spectrum is None:
        model = fit_white(*signal, keep_outliers, least_residual)
    else:
        model = fit_correlated(*signal, spectrum, keep_outliers)
    posed = problem._replace(copies=model.extended[None], known=model.sources, noise=model.noise)
    return model, posed._replace(opponent=model.opponent, banks=banks)
