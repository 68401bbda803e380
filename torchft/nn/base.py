"""The base class of layers that take a domain. It is the only layer that knows of torch's modes, caches or padding."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from types import MethodType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchft._checks import as_floating, in_either_precision
from torchft._runtime.cache import Inputs, unique_key
from torchft._runtime.calls import checked_call, quick_result
from torchft._runtime.deferred import sharing_its_wait
from torchft._runtime.guard import Guard, afresh
from torchft._runtime.modes import can_break_the_graph, full_precision, is_compiling, outside_compiler, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, identity_of
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.holder import reset_modules
from torchft.domains.reading import as_domain
from torchft.domains.signals import Form, Space, by_parts, is_complex
from torchft.spectral.planning import Request
from torchft.spectral.routes import choose
from torchft.spectral.series import Features


class DomainLayer(nn.Module):
    """The base class of layers that are called as ``layer(x, domain)``. A subclass defines ``compute``.

    ``forward`` reads any domain, batch or tensor of points, and flattens the signal. It runs ``compute`` in float32 or
    better, raises if the result is not finite, and returns that in the signal's shape and type. Under autocast a value
    that is not finite passes, so that ``GradScaler`` can skip the step.

    Attributes:
        channels: The number of channels that ``x`` must have, or None for any.
        allows_autocast: Whether ``compute`` runs under the caller's autocast, and gets ``x`` in its own type. That
            suits a layer of ``nn.Linear`` and of this package's functions, which keep their own precision.
        needs_laplacian: If False, a tensor of points stays bare: it has unit mass, and keeps its leading axes.
        returns_signal: If False, the result is not taken to have a row for each point.

    Examples:
        >>> from torchft import Grid, eigenbasis
        >>> class Heat(DomainLayer):
        ...     def compute(self, x, domain):
        ...         return eigenbasis(domain, 3).filter(lambda values: torch.exp(-0.5 * values), x)
        >>> Heat()(torch.tensor([0.0, 3.0, 0.0]), Grid(3))
        tensor([0.7769, 1.4463, 0.7769])
    """

    channels: int | None = None
    allows_autocast: ClassVar[bool] = False
    needs_laplacian: ClassVar[bool] = True
    returns_signal: ClassVar[bool] = True
    _series_turn: int | None = None  # the number of series in this call so far, by which compiled code tells them apart
    _takes_turns = False

    def __init__(self) -> None:
        super().__init__()
        self._key = unique_key()  # under which a domain caches this layer's series
        self._guard = Guard()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy will learn other weights than its original, and so needs series of its own."""
        super().__setstate__(state)
        self._key = unique_key()
        self._guard = Guard()

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        """For a subclass to define: the formula.

        Args:
            x: ``(..., n, channels)``. The shapes of a batch, and the axes of a grid, are joined into the ``n`` points.
            domain: Where they lie.

        Returns:
            ``(..., n, any channels)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define compute(x, domain)")

    def forward(self, x: Array | None, domain: DomainLike, edge_weight: Tensor | None = None) -> Tensor:
        """Applies the layer to ``x (..., *domain_shape, channels)``, or to one signal without channels.

        The domain may also be PyTorch Geometric's ``Data`` or ``Batch``, an adjacency, or an ``edge_index`` with
        its ``edge_weight``. A layer that makes features of the domain alone passes None for ``x``, and its ``compute``
        gets no channels.
        """
        if edge_weight is not None or not isinstance(domain, Domain) or domain.is_stack:
            if self._leaves_the_graph(domain):
                return outside_compiler(DomainLayer.forward)(self, x, domain, edge_weight)
            if self.needs_laplacian and not requires_grad(domain):  # its operators are built after its checks are read
                return sharing_its_wait(x, lambda: self._on(x, as_domain(domain, True, x, edge_weight, in_layer=True)))
            domain = as_domain(domain, self.needs_laplacian, x, edge_weight, in_layer=True)
        return self._on(x, domain)

    def _on(self, x: Array | None, domain: Domain) -> Tensor:
        keep = self._guard(self._inputs_on, domain)
        if keep is afresh or not (isinstance(x, Tensor) and x.is_cpu and x.is_floating_point()):
            return self._run(x, domain, self._compute)
        plan, is_flat = keep((x.shape[-2:], x.dtype, x.layout), lambda: self._plan(x, domain))
        if is_flat and (out := quick_result(plan, x)) is not None:
            return out
        return self._run(x, domain, lambda flat, _: plan(flat))

    def reset_parameters(self) -> None:
        """Gives the parameters their first values again. By default it resets every module within the layer."""
        reset_modules(self)

    def filter_by_series(
        self, response: Callable[[Tensor], Tensor], x: Tensor, domain: Domain, method: str = "auto", tol: float = 1e-5
    ) -> Tensor:
        """For ``compute`` to call: ``g(L) x`` on the whole spectrum, without eigenpairs.

        Args:
            response: ``g``, which takes eigenvalues ``(...)`` to gains ``(...)`` or ``(..., channels)``.
            x: ``(..., n, channels)``.
            domain: Where it lies.
            method: As for ``SpectralTransform``.
            tol: As for ``SpectralTransform``.
        """
        if self._leaves_the_graph(domain, takes_series=True):
            return outside_compiler(self.filter_by_series)(response, x, domain, method, tol)
        function = response.__func__ if isinstance(response, MethodType) else response  # for torch 2.10's compiler
        turn = self._series_turn
        self._series_turn, self._takes_turns = None if turn is None else turn + 1, True
        key = self._key, getattr(function, "__name__", None), turn
        with full_precision(x.device):
            return choose(domain, Request(key, as_table(response), Features(), method, tol)).prepare(x.dtype)(x)

    @staticmethod
    def full_precision(device: torch.device) -> AbstractContextManager[object]:
        """Suspends autocast and TF32, as they are within ``compute``, for a layer's other methods."""
        return full_precision(device)

    def _is_linear(self) -> bool:
        return False

    def _plan_inputs(self) -> Inputs | None:
        """All that determines the layer, if that is known."""
        return None

    def _prepare(self, domain: Domain, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        """For a layer that is an operator: what applies it to flat signals of that type."""
        raise NotImplementedError

    def _inputs_on(self, domain: Domain) -> Inputs | None:
        own = self._plan_inputs()
        return own and [*own, *domain.cache_inputs(), identity_of(domain)]

    def _takes_whole_spectrum(self) -> bool:
        return any(child._takes_whole_spectrum() for child in self.children() if isinstance(child, DomainLayer))

    def _leaves_the_graph(self, domain: DomainLike, takes_series: bool = False) -> bool:
        """Bare points may change between calls. Only some uses of them are ops, and a series is planned anew."""
        if not can_break_the_graph() or not self.needs_laplacian:
            return False
        if isinstance(domain, Domain):
            return isinstance(domain, DenseBatch) and (takes_series or self._takes_whole_spectrum())
        if not isinstance(domain, Tensor) or domain.ndim < 2 or domain.shape[-1] == domain.shape[-2] > 3:
            return True
        return domain.is_floating_point() and (requires_grad(domain) or self._takes_whole_spectrum())

    def _compute(self, x: Tensor, domain: Domain) -> Tensor:
        if not self._takes_turns and is_compiling():  # a layer without series is spared the side effect
            return self.compute(x, domain)
        self.__dict__["_series_turn"] = 0
        try:
            return self.compute(x, domain)
        finally:
            self.__dict__["_series_turn"] = None

    def _read(self, x: Array | None, domain: Domain) -> tuple[Tensor, Form]:
        if x is None:
            x = torch.empty(*domain.shape, 0, dtype=domain.dtype, device=domain.device)
        flat, form = Space.of(domain).read(x, "x", domain.device)
        if self.channels is not None and flat.shape[-1] != self.channels:
            raise ValueError(f"x must have {self.channels} channels, got shape {tuple(as_floating(x, 'x').shape)}")
        return flat, form

    def _plan(self, x: Tensor, domain: Domain) -> tuple[Callable[[Tensor], Tensor], bool]:
        """The operator, and whether signals like this one are flat as they come."""
        flat, _ = self._read(x, domain)
        return self._prepare(domain.flattened(), flat.dtype), flat is x

    def _run(self, x: Array | None, domain: Domain, compute: Callable[[Tensor, Domain], Tensor]) -> Tensor:
        if self._is_linear() and is_complex(x):
            return by_parts(lambda part: self._run(part, domain, compute), x)
        flat, form = self._read(x, domain)
        signal = flat.to(form.dtype) if self.allows_autocast else flat
        out = checked_call(
            lambda: compute(signal, domain.flattened()), flat, flat.device, self.allows_autocast, domain.checks
        )

        if form.bare and out.shape[-1] != 1:
            form = form._replace(bare=False)
        if self.returns_signal and out.shape[-2:-1] == (len(domain),):
            return Space.of(domain).write(out, form)
        return (out[..., 0] if form.bare else out).to(form.dtype)


def as_table(response: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The response as the routes call it, with an axis of channels."""

    def table(eigenvalues: Tensor) -> Tensor:
        gains = in_either_precision(response, eigenvalues, "the response's result")
        return gains[..., None] if gains.ndim == eigenvalues.ndim else gains

    return table


def promoted(module: nn.Module, x: Tensor) -> Tensor:
    """``module(x)`` in the type of ``x``, computed in the wider of that and its weights'."""
    weight = next(module.parameters(), x)
    if weight.dtype == x.dtype:
        return module(x)
    if torch.promote_types(weight.dtype, x.dtype) == weight.dtype:
        return module(x.to(weight.dtype)).to(x.dtype)
    weights = {name: own.to(x.dtype) for name, own in module.named_parameters()}
    return torch.func.functional_call(module, weights, (x,))
