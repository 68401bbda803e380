"""Names for what the public functions accept."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float
"""A tensor, a NumPy array, nested lists of numbers, or one number."""

Matrix: TypeAlias = Any
"""A square matrix: an ``Array``, or a sparse one of torch, SciPy or ``torch_sparse``, which share no base class."""

Device: TypeAlias = torch.device | str | int | None
"""Where a layer's parameters are made. None is torch's default."""
