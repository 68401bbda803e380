"""``ft.eigenbasis``: the lowest eigenpairs of a domain, as a basis to analyse, synthesise and filter in."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchft._checks import as_count, as_floating, in_either_precision, require_memory, working_dtype
from torchft._runtime.modes import full_precision
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_domain
from torchft.domains.signals import Form, Space, takes_complex
from torchft.spectral.pairs import Pairs, filter_of, lowest_pairs

Gains = Callable[[Tensor], Tensor]


class EigenBasis:
    """The ``k`` lowest solutions of ``L φ = λ W φ`` on each shape of a domain. Make one with ``ft.eigenbasis``.

    A batch puts an axis of shapes before that of the ``k`` pairs, and points ``(B, n, d)`` put ``B`` there.

    Args:
        domain: Where the signals lie.
        pairs: What the solver found.

    Examples:
        >>> from torchft import Grid
        >>> basis = eigenbasis(Grid(3), 3)
        >>> basis.synthesize(basis.analyze(torch.tensor([[1.0], [5.0], [2.0]]))).round()
        tensor([[1.],
                [5.],
                [2.]])
    """

    def __init__(self, domain: Domain, pairs: Pairs) -> None:
        self._domain = domain
        self._pairs = pairs
        self._space = Space.of(domain)

    @property
    def values(self) -> Tensor:
        """The ascending eigenvalues ``(k,)``, or ``(shapes, k)`` with zeros where a shape has too few points."""
        values = self._pairs.differentiable_values()
        return self._by_shape(values.to(self._pairs.vectors.dtype, copy=True), -2)

    @property
    def vectors(self) -> Tensor:
        """A copy of the mass-orthonormal eigenvectors: ``(n, k)``, or ``(B, n, k)`` for points ``(B, n, d)``."""
        vectors = self._packed(self._differentiable_vectors()).clone()
        return vectors.unflatten(0, self._space.shape) if self._domain.is_stack else vectors

    @takes_complex("x")
    def analyze(self, x: Array) -> Tensor:
        """The coefficients ``Φᵀ W x`` of ``x (..., n, c)``: ``(..., k, c)``, or ``(..., shapes, k, c)``."""
        flat, form = self._space.read(x, "x", self._domain.device)
        padding = self._domain.padding()
        by_shape = flat if padding is None else padding.pad(flat)
        with full_precision(flat.device):
            weighted = self._pairs.mass.to(flat.dtype) * by_shape
            coefficients = self._by_shape(self._differentiable_vectors().to(flat.dtype).mT @ weighted, -3)
        return (coefficients[..., 0] if form.bare else coefficients).to(form.dtype)

    @takes_complex("coefficients")
    def synthesize(self, coefficients: Array) -> Tensor:
        """The signal ``Φ c``, in the domain's shape, for coefficients that are shaped as ``analyze`` gives them."""
        given = as_floating(coefficients, "coefficients")
        expected = tuple(self._by_shape(self._pairs.values, -2).shape)
        form = Form(given.dtype, given.ndim == len(expected))
        columns = (given[..., None] if form.bare else given).to(working_dtype(given.dtype))
        if tuple(columns.shape[-len(expected) - 1 : -1]) != expected:
            sizes = ", ".join([str(size) for size in expected])
            raise ValueError(f"coefficients must have shape (..., {sizes}, channels), got {tuple(given.shape)}")
        if len(expected) > 2:
            columns = columns.flatten(-len(expected) - 1, -3)
        with full_precision(columns.device):
            by_shape = self._differentiable_vectors().to(columns.dtype) @ columns
        return self._space.write(self._packed(by_shape), form)

    @takes_complex("x")
    def filter(self, response: Gains, x: Array) -> Tensor:
        """``Φ g(Λ) Φᵀ W x``. Points without mass keep their value, and fixed points are zero.

        Its gradient in the geometry is exact where eigenvalues repeat. There ``analyze`` and ``synthesize`` must treat
        the arbitrary basis as fixed.

        Args:
            response: ``g``, which takes eigenvalues shaped like ``values`` to gains of that shape, or of that shape and
                an axis of channels. Each gain must depend on its own eigenvalue alone.
            x: ``(..., n, channels)``.
        """
        flat, form = self._space.read(x, "x", self._domain.device)
        with full_precision(flat.device):
            out = filter_of(self._domain, self._pairs, self._as_table(response), flat.dtype, flat.dtype)(flat)
        return self._space.write(out, form)

    def diagonal(self, response: Gains) -> Tensor:
        """``Σ g(λ_i) φ_i(p)²`` at each point, as ``(n, channels)``: the diagonal of the filter's kernel."""
        values, vectors, _, perturbation = self._pairs
        gains = self._as_table(response)
        with full_precision(vectors.device):
            table = gains(values.to(vectors.dtype))
            size = math.prod(vectors.shape[:-1]) * table.shape[-1] * vectors.element_size()
            require_memory(size, vectors.device, "{:,} times or responses on {}", table.shape[-1], self._domain)
            out = vectors.square() @ table
            if perturbation is not None:
                cores = self._pairs.spectrum().core(gains).to(vectors.dtype)
                out = out + torch.stack([(vectors @ core * vectors).sum(-1) for core in cores.unbind(-1)], -1)
        return self._space.write(self._packed(out), Form(vectors.dtype, False))

    def _differentiable_vectors(self) -> Tensor:
        return self._pairs.spectrum().pairs()[1]

    def _packed(self, by_shape: Tensor) -> Tensor:
        padding = self._domain.padding()
        return by_shape if padding is None else padding.unpad(by_shape)

    def _by_shape(self, tensor: Tensor, axis: int) -> Tensor:
        """Gives the axis of shapes the leading axes of a dense batch."""
        leading = self._domain.shape[:-1]
        return tensor.unflatten(axis, leading) if self._domain.is_stack and len(leading) > 1 else tensor

    def _as_table(self, response: Gains) -> Gains:
        """The response as the solvers call it: from values ``(..., k)`` to gains ``(..., k, c or 1)``."""

        def table(values: Tensor) -> Tensor:
            eigenvalues = self._by_shape(values, -2)
            gains = in_either_precision(response, eigenvalues, "the response's result")
            if gains.shape != eigenvalues.shape and gains.shape[:-1] != eigenvalues.shape:
                shape = tuple(eigenvalues.shape)
                raise ValueError(f"response must return shape {shape}, or that and channels; got {tuple(gains.shape)}")
            return gains.reshape(*values.shape, -1)

        return table


def eigenbasis(domain: DomainLike, k: int, *, dtype: torch.dtype | None = None) -> EigenBasis:
    """The ``k`` lowest eigenpairs of a domain's Laplacian, to build a spectral layer on.

    The domain caches them until it changes, so call this in every ``forward``. If the geometry requires a gradient they
    carry it. Compiled code can call it after one plain call, or at once on a tensor of points.

    Args:
        domain: A domain, a batch, a ``Laplacian``, or a tensor of points ``(..., n, d)``.
        k: The number of pairs. A domain with fewer points gives all that it has.
        dtype: ``torch.float64`` asks for that accuracy on a domain of float32.

    Returns:
        The basis, with ``values``, ``analyze``, ``synthesize`` and ``filter``.

    Examples:
        >>> from torchft import Grid
        >>> basis = eigenbasis(Grid(3), 3)
        >>> basis.values
        tensor([0., 1., 3.])
        >>> basis.filter(lambda values: torch.exp(-0.5 * values), torch.tensor([0.0, 3.0, 0.0]))
        tensor([0.7769, 1.4463, 0.7769])
    """
    domain = as_domain(domain, linked=True, in_layer=True)
    with full_precision(domain.device):
        return EigenBasis(domain, lowest_pairs(domain, as_count(k, "k"), working_dtype(dtype or domain.dtype)))
