"""A method or a function that the user has given. It sees the signal in its own units, and on the whole domain."""

import inspect
from collections.abc import Callable
from typing import cast

from torch import Tensor, nn

from torchft.denoisers.base import Candidate, Method, Problem
from torchft.denoisers.methods.base import WITHIN_DENOISE, BuiltIn
from torchft.domains.base import Domain


class Given(Method):
    """Calls a function, or a built-in method, through its ``forward``. So a subclass fares as the class does.

    When that call reaches the built-in formula, all that the pipeline knows of the noise still serves it: the
    problem's ``solve(method, y, factor)`` runs it on the signal that has come, with that factor on the variance.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, y: Tensor, sigma: float | Tensor, domain: Domain) -> Tensor:
        return self.function(y, sigma, domain) if takes_domain(self.function) else self.function(y, sigma)

    def candidates(self, problem: Problem) -> list[Candidate]:
        method, solve, frame, count = self.function, problem.solve, problem.frame, len(problem.copies)
        if solve is None or not isinstance(method, BuiltIn):
            return super().candidates(problem)
        shown = problem.as_given()[1].flatten(1, -2)
        ranks: list[Tensor | None] = [None]

        def in_full(y: Tensor, sigma: Tensor) -> Tensor:
            copies = frame.units.scaled(frame.inward(y, count))
            factor = frame.inward(sigma / shown, count)[0].nan_to_num(1.0).square()
            found = solve(method, copies[:1], factor[:, :1] if (factor == factor[:, :1]).all() else factor)
            ranks.append(found.rank)
            # To the first order, the estimate keeps its share of the freedom of any perturbation.
            kept = cast(Tensor, found.dof) / problem.noise.mask.sum(1, keepdim=True).clamp(min=1)
            return frame.outward(frame.units.centre + frame.units.spread * (found.values + kept * (copies - copies[0])))

        with WITHIN_DENOISE.set(((id(method), id(frame.domain), shown.shape), in_full)):
            return [super().candidates(problem)[0]._replace(rank=ranks[-1])]


def as_method(given: Callable[..., Tensor]) -> Method:
    return given if isinstance(given, Method) and not isinstance(given, BuiltIn) else Given(given)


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


def may_hide_gradients(method: Callable[..., Tensor]) -> bool:
    """Whether a function can reach a module, or a tensor that requires a gradient."""
    if isinstance(method, nn.Module):
        return isinstance(method, Given) and may_hide_gradients(method.function)
    if not inspect.isfunction(method):
        return True
    reached = inspect.getclosurevars(method)
    values = [*reached.nonlocals.values(), *reached.globals.values(), *(method.__defaults__ or ())]
    return any(isinstance(value, nn.Module) or (isinstance(value, Tensor) and value.requires_grad) for value in values)
