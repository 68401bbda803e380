"""The lowest eigenpairs of every shape of a constant batch. Small shapes, and clouds, are solved in groups."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchft._runtime.copies import uploaded
from torchft._runtime.modes import constants
from torchft.linalg.basics import is_small, sign_reference, tolerance
from torchft.linalg.dense import collect_dense
from torchft.linalg.groups import Collected, capacities, groups
from torchft.linalg.lowest import lowest
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.spectrum import Spectrum, warn_of_ties
from torchft.linalg.together import LARGEST, LARGEST_ON_A_GPU, block_width, lowest_together
from torchft.ops.eigh import LARGEST_NATIVE


def is_joint(size: int, k: int, is_cloud: bool, device: torch.device) -> bool:
    """Whether a shape is solved sooner in a group than alone. A mesh's slivers would stall the joint iteration."""
    return is_small(size, k) or (is_cloud and size <= (LARGEST if device.type == "cpu" else LARGEST_ON_A_GPU))


def lowest_of_each(
    laplacian: NormalizedLaplacian, k: int, dtype: torch.dtype, tol: float | None, warn: bool, is_cloud: Sequence[bool]
) -> Spectrum:
    """``values (shapes, k)`` and ``basis (shapes, longest, k)``, with zeros where a shape has too few points."""
    sizes = capacities(laplacian)
    k = min(k, max(sizes))
    count = min(k + warn, max(sizes))  # one more pair shows whether k cuts a cluster
    asked = tol or tolerance(dtype)
    width = block_width(count)
    device = laplacian.root_mass.device
    joint = [shape for shape, size in enumerate(sizes) if size and is_joint(size, k, is_cloud[shape], device)]
    iterated = [shape for shape in joint if is_cloud[shape] and sizes[shape] > max(3 * width, LARGEST_NATIVE)]
    direct = sorted(set(joint) - set(iterated))

    with constants():
        out = Collected(laplacian, count, dtype)
        collect_dense(laplacian, direct, asked, out)
        for group in groups(laplacian, iterated, width, are_connected=True):
            out.add(group, lowest_together(group, count, dtype, asked))
        _fix_signs(out.basis, out.sizes)
        for shape, is_done in enumerate(out.is_done.tolist()):
            if sizes[shape] and not is_done:
                out.put(shape, *lowest(laplacian.shapes()[shape], count, dtype, tol=tol, warn=False)[:2])
        if count > k:
            has_more = uploaded(sizes, device) > k
            warn_of_ties(out.values[:, k - 1], out.values[:, k].where(has_more, torch.nan), k, dtype)
        return Spectrum(out.values[:, :k].contiguous(), out.basis[..., :k].contiguous())


def _fix_signs(basis: Tensor, sizes: list[int]) -> None:
    """As each shape has them alone."""
    distinct = {size: place for place, size in enumerate(set(sizes))}
    host = torch.empty(0, dtype=basis.dtype, device="cpu")
    table = pad_sequence([sign_reference(size, host)[0] for size in distinct], batch_first=True)
    references = uploaded(table[[distinct[size] for size in sizes]], basis.device)
    basis.mul_(torch.where(references[:, None] @ basis < 0, -1, 1))
