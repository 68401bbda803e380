"""Tests for your own transforms."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchft.linalg.basics import seeded_randn
from torchft.transforms.base import Transform

__all__ = ["check_transform"]

_CHANNELS = 2
_SMALL = 1 << 20  # entries of a matrix that is formed to test the methods that need none


def check_transform(transform: Transform, tol: float | None = None) -> None:
    """Tests what the algebra assumes of a transform, on a few fixed signals. It leaves your random generator alone.

    The transform must be linear and repeatable, leave its input as it is, treat channels and batches alike, agree with
    its adjoint, and pass the right gradient to the signal. If it is small, its matrix, its norm and its singular
    values are compared as well.

    Args:
        transform: Any transform of one set of points or one ``ft.batch``, but not a bank of filters.
        tol: The relative error to allow. The default is 1e-4, which suits float32 and a filter's default ``tol``.

    Raises:
        AssertionError: With the name of the first property that fails.

    Examples:
        >>> from torchft import LinearTransform
        >>> check_transform(LinearTransform(lambda x: x.cumsum(0), lambda y: y.flip(0).cumsum(0).flip(0), 5))
    """
    if not isinstance(transform, Transform):
        raise ValueError(f"transform must be a Transform, got {type(transform).__name__}")
    contract = _Contract(transform, 1e-4 if tol is None else tol)
    for name, check in contract.checks().items():
        try:
            check()
        except (AssertionError, ValueError, RuntimeError) as error:
            raise AssertionError(f"the transform fails the check of its {name}: {error}") from error


class _Contract:
    """Signals are flat here, ``(..., size, channels)``, and errors are measured in the mass-weighted norms."""

    def __init__(self, transform: Transform, tol: float) -> None:
        self.transform, self.tol = transform, tol
        self.source, self.target = transform.signal_spaces()
        self.source_mass, self.target_mass = (mass.detach()[..., None] for mass in transform.masses())
        self.x = seeded_randn(self.source.size, _CHANNELS, self.source_mass, seed=1)
        self.other = seeded_randn(self.source.size, _CHANNELS, self.source_mass, seed=2)
        self.y = seeded_randn(self.target.size, _CHANNELS, self.target_mass, seed=3)

    def checks(self) -> dict[str, Callable[[], None]]:
        checks = {
            "repeatability": self.repeats,
            "linearity": self.is_linear,
            "channels and batches": self.keeps_signals_apart,
            "adjoint": self.has_its_adjoint,
            "gradient": self.passes_gradients,
        }
        return checks | ({"matrix": self.has_its_matrix} if self.source.size * self.target.size <= _SMALL else {})

    def apply(self, x: Tensor, adjoint: bool = False) -> Tensor:
        start, end = (self.target, self.source) if adjoint else (self.source, self.target)
        transform = self.transform.adjoint() if adjoint else self.transform
        result = transform(x.reshape(*x.shape[:-2], *start.shape, -1))
        return result.reshape(*x.shape[:-2], end.size, x.shape[-1])

    def close(self, actual: Tensor, expected: Tensor, scale: Tensor | None = None) -> None:
        error = float((actual - expected).detach().norm())
        size = float((expected.norm() if scale is None else scale).detach())
        if not error <= self.tol * size:
            raise AssertionError(f"the error is {error:.3g} in a result of size {size:.3g}")

    def repeats(self) -> None:
        given = self.x.clone()
        first = self.apply(given).clone()
        if not torch.equal(given, self.x):
            raise AssertionError("it changes its input")
        self.close(self.apply(given), first)

    def is_linear(self) -> None:
        self.close(self.apply(2 * self.x - 3 * self.other), 2 * self.apply(self.x) - 3 * self.apply(self.other))

    def keeps_signals_apart(self) -> None:
        expected = self.apply(self.x)
        self.close(self.apply(self.x[:, 1:]), expected[:, 1:])
        self.close(self.apply(torch.stack([self.other, self.x]))[1], expected)

    def has_its_adjoint(self) -> None:
        image = self.apply(self.x)
        for y in (self.y, image):
            back = self.apply(y, adjoint=True)
            sizes = (self.target_mass * image**2).sum().sqrt() * (self.target_mass * y**2).sum().sqrt()
            self.close((self.source_mass * self.x * back).sum(), (self.target_mass * image * y).sum(), sizes)

    def passes_gradients(self) -> None:
        with torch.enable_grad():
            x = self.x.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(self.apply(x), x, self.target_mass * self.y)
        present = self.source_mass > 0
        self.close(present * gradient, self.source_mass * self.apply(self.y, adjoint=True))

    def has_its_matrix(self) -> None:
        matrix = self.transform.dense().detach()
        present = self.source_mass > 0
        weights = self.target_mass.sqrt()
        self.close(weights * (matrix @ (present * self.x)), weights * self.apply(present * self.x))
        values = torch.linalg.svdvals(weights * matrix * torch.where(present, self.source_mass.rsqrt(), 0).mT)
        self.close(self.transform.norm(), values.norm())
        with torch.no_grad():
            self.close(self.transform.svd(1)[1], values[:1])
