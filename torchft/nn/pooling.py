"""From signals to one row, or one block of rows, for each shape."""

from torch import Tensor

from torchft._checks import as_tensor, require_choice
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_shapes
from torchft.domains.signals import Form, Space

_NO_MASS = "domain has a shape without mass"


def _read(x: Array, shapes: DomainLike) -> tuple[Tensor, Form, Domain]:
    """The flat signal, in the order of its shapes."""
    domain, order = as_shapes(shapes, x)
    flat, form = Space.of(domain).read(x, "x", domain.device)
    return flat if order is None else flat.index_select(-2, order), form, domain


def to_dense_batch(x: Array, domain: DomainLike) -> tuple[Tensor, Tensor]:
    """Gives each shape of a batch an axis of its own, for sums and products that must stay within a shape.

    Args:
        x: ``(..., n, channels)``.
        domain: A domain, a batch, or PyTorch Geometric's ``batch`` vector.

    Returns:
        The signal ``(..., shapes, longest, channels)`` and the mass ``(shapes, longest, 1)``. A shorter shape repeats
        its last point, without mass. A single domain gets no axis of shapes.

    Examples:
        >>> import torch
        >>> from torchft import Grid, batch
        >>> to_dense_batch(torch.ones(3, 8), batch([Grid(2), Grid(1)]))[1][..., 0]
        tensor([[1., 1.],
                [1., 0.]])
    """
    flat, _, domain = _read(x, domain)
    mass = domain.mass.to(flat.dtype)[..., None]
    padding = domain.padding()
    if padding is None:
        return flat, mass
    return padding.pad(flat), padding.pad(mass) * padding.real[..., None]


def from_dense_batch(x: Array, domain: DomainLike) -> Tensor:
    """Undoes ``to_dense_batch``.

    Args:
        x: ``(..., shapes, longest, channels)``, or ``(..., n, channels)`` on a single domain.
        domain: The domain or the batch.

    Returns:
        The signal, in the domain's shape.

    Examples:
        >>> import torch
        >>> from torchft import Grid, batch
        >>> from_dense_batch(torch.ones(2, 2, 8), batch([Grid(2), Grid(1)])).shape
        torch.Size([3, 8])
    """
    domain, order = as_shapes(domain)
    x = as_tensor(x, "x")
    padding = domain.padding()
    flat = x if padding is None else padding.unpad(x)
    return Space.of(domain).write(flat if order is None else flat[..., order.argsort(), :], Form(x.dtype, False))


def pool(x: Array, domain: DomainLike, reduce: str = "mean") -> Tensor:
    """Reduces a signal to one row for each shape.

    Args:
        x: ``(..., n, channels)``.
        domain: A domain, a batch, points ``(..., n, d)``, or PyTorch Geometric's ``batch`` vector.
        reduce: ``"mean"`` or ``"sum"``, both weighted by mass, or ``"max"``.

    Returns:
        ``(..., channels)``, or ``(..., shapes, channels)`` for a batch. A graph without nodes gives zeros.

    Examples:
        >>> import torch
        >>> from torchft import Grid, batch
        >>> pool(torch.tensor([[1.0], [3.0], [5.0]]), batch([Grid(2), Grid(1)]))
        tensor([[2.],
                [5.]])
    """
    require_choice(reduce, "reduce", ("mean", "sum", "max"))
    flat, form, domain = _read(x, domain)
    out = _by_owner(flat, domain, reduce) if domain.is_batch and not domain.is_stack else _by_axis(flat, domain, reduce)
    return (out[..., 0] if form.bare else out).to(form.dtype)


def _by_axis(x: Tensor, domain: Domain, reduce: str) -> Tensor:
    x, mass = to_dense_batch(x, domain)
    if reduce == "max":
        return x.amax(-2)
    if reduce == "mean":
        domain.checks.require(mass.sum(-2) > 0, _NO_MASS)
        mass = mass / mass.sum(-2, keepdim=True)
    return (mass * x).sum(-2)


def _by_owner(x: Tensor, domain: Domain, reduce: str) -> Tensor:
    """Shapes of different sizes are not padded."""
    owners = domain.owners()
    count = len(domain.shape_offsets()) - 1
    zeros = x.new_zeros(*x.shape[:-2], count, x.shape[-1])
    if reduce == "max":
        return zeros.scatter_reduce(-2, owners[:, None].expand_as(x), x, "amax", include_self=False)
    mass = domain.mass.to(x.dtype)
    if reduce == "mean":
        totals = mass.new_zeros(count).index_add(0, owners, mass).index_select(0, owners)
        domain.checks.require(totals > 0, _NO_MASS)
        mass = mass / totals
    return zeros.index_add(-2, owners, mass[:, None] * x)
