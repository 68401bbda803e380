"""The op that programs exported with release 0.2.0 call. It hands its work to today's."""

import ast

import torch
from torch import Tensor

from torchft.denoisers.opaque import denoise_op

_LIBRARY = torch.library.Library("torchft", "FRAGMENT")


def _denoise_opaquely(
    x: Tensor,
    known: Tensor | None,
    deviation: Tensor | None,
    points: Tensor | None,
    index: Tensor | None,
    weights: Tensor | None,
    mass: Tensor | None,
    settings: str,
) -> Tensor:
    """Its signals are ``(batch, channels, n)``, and its report follows their samples."""
    kind, sizes, spacing, assumptions = ast.literal_eval(settings)
    signals = [None if part is None else part.mT for part in (x, known, deviation)]
    geometry = points, index, weights, mass
    values, report = denoise_op(*signals, None, *geometry, kind, sizes or [1], spacing or [1.0], *assumptions, "")
    return torch.cat([values.mT, report.mT.to(values.dtype)], 2)


_LIBRARY.define("denoise_opaquely" + torch.library.infer_schema(_denoise_opaquely, mutates_args=()))
_LIBRARY.impl("denoise_opaquely", _denoise_opaquely, "CompositeImplicitAutograd")
