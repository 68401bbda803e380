"""Shows a user's method the signal as the user knows it: in its own units, and on the whole domain."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchft._checks import require_finite
from torchft.denoisers.base import Candidate, Method, Problem
from torchft.domains.base import Domain
from torchft.linalg.basics import median


class Units(NamedTuple):
    """Each channel's median and typical distance from it.

    The result follows any such change of units, gradients too.
    """

    centre: Tensor
    spread: Tensor

    @staticmethod
    def of(y: Tensor) -> "Units":
        some = y.detach()[:, :: 1 + 2 * (y.shape[1] // 4096)]
        centre = median(some, 1, keepdim=True)
        distances = (some - centre).abs()
        typical = distances.masked_fill(distances == 0, torch.nan).nanquantile(0.75, 1, True, interpolation="lower")
        widest = (y.detach() - centre).abs().amax(1, keepdim=True)
        spread = torch.where(typical > 0, typical, widest)
        return Units(centre, torch.where(spread > 0, spread, 1))


def _unchanged(y: Tensor) -> Tensor:
    return y


class Frame(NamedTuple):
    """The user's ``domain``, and the maps to it from the samples that are denoised, and back."""

    domain: Domain
    expand: Callable[[Tensor], Tensor] = _unchanged
    restrict: Callable[[Tensor], Tensor] = _unchanged


def takes_domain(method: Callable[..., Tensor]) -> bool:
    """Whether it is called as a ``Method`` is, and not as a function of the signal and the deviation alone."""
    if isinstance(method, Method):
        return True
    try:
        inspect.signature(method.forward if isinstance(method, nn.Module) else method).bind(None, None)
    except TypeError:
        return True
    except ValueError:  # a function of torch's has no signature
        pass
    return False


def own_candidate(method: Callable[..., Tensor], frame: Frame, units: Units, problem: Problem) -> Candidate:
    """Calls the method once, on all copies of all signals as ``(batch, *domain.shape, channels)``."""

    def as_given(copies: Tensor) -> Tensor:
        return frame.expand(copies.transpose(0, 1).flatten(0, 1)).unflatten(1, frame.domain.shape).contiguous()

    y = as_given(units.centre + units.spread * problem.copies)
    sigma = as_given((units.spread * problem.noise.variance.sqrt()).expand_as(problem.copies))
    result = method(y, sigma, frame.domain) if takes_domain(method) else method(y, sigma)
    if not isinstance(result, Tensor) or result.shape != y.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"a method must return a tensor of its signal's shape, {tuple(y.shape)}; got {got}")
    require_finite(result, "a method returned a NaN or an infinity")

    copies = frame.restrict(result.to(y.dtype).flatten(1, -2)).unflatten(0, (-1, len(problem.copies))).transpose(0, 1)
    return Candidate((copies - units.centre) / units.spread)


def may_hide_gradients(method: Callable[..., Tensor]) -> bool:
    """Whether a function can reach a module, or a tensor that requires a gradient."""
    if isinstance(method, nn.Module):
        return False
    if not inspect.isfunction(method):
        return True
    reached = inspect.getclosurevars(method)
    values = [*reached.nonlocals.values(), *reached.globals.values(), *(method.__defaults__ or ())]
    return any(isinstance(value, nn.Module) or (isinstance(value, Tensor) and value.requires_grad) for value in values)
