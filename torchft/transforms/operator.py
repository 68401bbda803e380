"""The inner interface of a transform: what a kind defines, and what the other packages may ask of it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.guard import Guard, Keep
from torchft.domains.base import Domain
from torchft.domains.holder import DomainModule
from torchft.domains.signals import Space
from torchft.linalg.basics import orthonormal
from torchft.linalg.preconditioners import Entries
from torchft.transforms.decomposition import Decomposition, decompose
from torchft.transforms.linear_operator import LinearOperator


class Operator(DomainModule):
    """A linear map between signals. A kind defines ``bind_action``, and may refine the rest."""

    def __init__(self, **domains: Domain) -> None:
        super().__init__(**domains)
        self._cache = Cache(8)
        self._guard = Guard()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._guard = Guard()  # which a pickle of an earlier release lacks

    def kept_between_calls(self) -> Keep:
        """Compares the inputs once, and returns ``keep(key, build)``, which builds only what it has not kept."""
        return self._guard(self.cache_inputs)

    def prepare(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """The plan: what applies the map to flat signals with the type and the number of axes of that one."""
        return self.bind_action(like.dtype).forward

    def _apply_plan(self, keep: Keep, x: Tensor) -> Tensor:
        return keep((x.dtype, x.ndim), lambda: self.prepare(x))(x)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        """The map at its present parameters, for flat signals of that type."""
        raise NotImplementedError

    def end_domains(self) -> tuple[Domain, Domain]:
        """Where its signals come from, and where they go: by default the ``domain`` that it holds, or a ``target``."""
        source = self.held_domain()
        return source, self.held_domain("target") if self.holds_domain("target") else source

    def signal_spaces(self) -> tuple[Space, Space]:
        """The shapes of the signals that it takes and gives."""
        source, target = self.end_domains()
        return Space.of(source), Space.of(target)

    def cache_inputs(self) -> Inputs | None:
        """All that determines the map; None if a user's function may hide some of it."""
        return None

    def matrix_entries(self) -> Entries | None:
        """Small blocks of its kernel's matrix, where those are cheap, and near points matter most."""
        return None

    def symmetric_entries(self) -> Callable[[slice, slice], Tensor] | None:
        """Some rows and columns of its kernel's matrix in float64, with derivatives, if that is surely symmetric."""
        return None

    def summed_to(self) -> float | None:
        """The tolerance of its own fast sums, if it has any."""
        return None

    def has_slow_products(self) -> bool:
        """Whether a product of its own costs as much as making its matrix."""
        return False

    def as_multiple_of_identity(self) -> Tensor | None:
        """The factor, if it is one by construction."""
        return None

    def without_identity(self) -> tuple["Operator", Tensor | None]:
        """If it is a sum with a multiple of the identity: the other part, and that factor."""
        return self, None

    def symmetrised(self) -> tuple[Any, Callable[[], Tensor]] | None:
        """If it is ``S⁻¹ U S`` for a ``U`` that may be self-adjoint: that, and what gives the diagonal ``S``."""
        return None

    def decompose(self, k: int | None, dtype: torch.dtype, warn: bool = True) -> Decomposition:
        """The ``k`` largest eigenpairs or singular triplets, or all. ``warn`` if that cuts a repeated value."""
        return decompose(self.bind_action(dtype), k, self.cache_inputs(), self._cache, warn)

    def smoothing(self, x: Tensor) -> Tensor | None:
        """The flat signal ``x`` as this kind smooths it; None for a kind that smooths only by a projection."""
        return None

    def leading_basis(self, rank: int, warn: bool) -> Tensor:
        """Up to ``rank`` orthonormal columns, in float64, that span its leading right singular vectors."""
        rank = min(rank, self.signal_spaces()[1].size)
        _, values, vectors = self.decompose(rank, torch.float64, warn).triplets()
        count = self._cache.decision(
            ("significant", rank), lambda: [values], lambda _: int(values.count_nonzero()) or 1
        )
        return self._cache.get("basis", [vectors], lambda: orthonormal(vectors[:, :count]))

    @property
    def _dtype(self) -> torch.dtype:
        source, target = self.end_domains()
        return torch.promote_types(source.dtype, target.dtype)

    @property
    def _device(self) -> torch.device:
        return self.end_domains()[0].device
