"""The denoisers' loops take each channel of each signal as one contiguous row. Their callers never see that."""

from torch import Tensor


def as_rows(values: Tensor, like: Tensor) -> Tensor:
    """``values (..., m, channels)``, broadcast to the leading axes of the signal ``like``, as ``(rows, m)``."""
    whole = values.expand(*like.shape[:-2], -1, like.shape[-1])
    return whole.mT.reshape(-1, values.shape[-2]).contiguous()


def from_rows(rows: Tensor, like: Tensor) -> Tensor:
    """Undoes ``as_rows`` without a copy. Axes before those of the rows stay."""
    return rows.unflatten(-2, (*like.shape[:-2], like.shape[-1])).mT
