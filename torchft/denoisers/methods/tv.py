"""Total variation, and the data-driven F-transform that it guides."""

from torchft._checks import as_count, as_positive
from torchft.denoisers.base import Candidate, Method, Problem
from torchft.denoisers.methods.base import BuiltIn
from torchft.ops.edges import guided_filters, total_variation
from torchft.spectral.series import tikhonov_series

# Tuned on the regions of `python -m bench specialist`, at noise from a twentieth to a half of their jumps.
_WEIGHTS = (2.4, 6.0)  # a and b: an edge between samples of degree d weighs a / d + b / d²
_STEP_SIZE = 0.5
_SHARPNESS = 0.85  # a rise of the pilot by this many deviations weakens an edge to 0.4
_STRENGTHS = (3.0, 20.0, 150.0)  # of the Tikhonov filters, of order 2
_CHAIN = 3  # along a chain, a mean of as many samples lies further off, so it takes this many times the steps


class TotalVariation(BuiltIn):
    """Minimises ``Σ (u_i − y_i)² / 2σ_i + Σ λ_ij |u_i − u_j|`` over the edges of any domain. It suits regions.

    The model is Rudin, Osher and Fatemi's (1992), and the iteration Chambolle and Pock's (2011). It puts jumps in the
    right places, but makes them too low. So in ``ft.denoise`` it also cuts the edges across its jumps, and offers
    Tikhonov filters of the data on what remains.

    Args:
        strength: A factor on the weights ``λ``, which are tuned for each degree of a sample.
        steps: The number of iterations. A series takes three times as many.

    Examples:
        >>> import torch
        >>> from torchft import Grid
        >>> jump = (torch.arange(200) >= 100).float()
        >>> y = jump + 0.1 * torch.randn(200, generator=torch.Generator().manual_seed(0))
        >>> bool((TotalVariation()(y, 0.1, Grid(200)) - jump).std() < 0.04)
        True
    """

    _follows_time = True

    def __init__(self, strength: float = 1.0, steps: int = 40) -> None:
        super().__init__()
        self.strength = as_positive(strength, "strength")
        self.steps = as_count(steps, "steps")

    def candidates(self, problem: Problem) -> list[Candidate]:
        edges = problem.neighbors.edges
        shares = edges.shares.values.to(problem.copies.dtype)
        weights = edges.shares.with_values(self.strength * shares * (_WEIGHTS[0] + _WEIGHTS[1] * shares))
        reach = _CHAIN if edges.is_chain else 1
        sigma = problem.noise.slow_variance().sqrt()
        pace, steps = _STEP_SIZE / reach, self.steps * reach
        return [Candidate(total_variation(weights, problem.copies, sigma, pace, steps, problem.neighbors.is_line))]

    def _refined(self) -> Method:
        return Guided(self, self.steps)


class Guided(BuiltIn):
    """Cuts the edges across the jumps of any pilot, and offers that and Tikhonov filters of the data on the rest."""

    _is_local = True

    def __init__(self, pilot: Method, steps: int) -> None:
        super().__init__()
        self.pilot = pilot
        self.steps = steps

    def candidates(self, problem: Problem) -> list[Candidate]:
        edges = problem.neighbors.edges
        pilot = self.pilot.candidates(problem)[0].values
        reach = _CHAIN if edges.is_chain else 1
        strengths = tuple(reach**2 * strength for strength in _STRENGTHS)
        coefficients = tikhonov_series(strengths, reach * self.steps, pilot.device)
        rise = _SHARPNESS * problem.noise.slow_variance().sqrt()
        filtered = guided_filters(edges.shares, problem.copies, pilot, rise, coefficients, problem.neighbors.is_line)
        return [Candidate(values) for values in (pilot, *filtered)]
