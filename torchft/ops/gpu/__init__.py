"""Triton kernels, for any CUDA build of torch. Each entry takes the arguments of its namesake in ``csrc/api.h``.

Each kernel is compiled through ``compiling.py``. Only this package imports Triton, and only a tensor
on a GPU leads here.
"""

from torchft.ops.gpu.edges import guided_step, variation_step
from torchft.ops.gpu.eigh import symmetric_eigenpairs
from torchft.ops.gpu.gram import gram, gram_backward
from torchft.ops.gpu.groups import match_patches, shrink_groups, shrink_groups_backward
from torchft.ops.gpu.heat import heat_weights, heat_weights_backward
from torchft.ops.gpu.neighbors import knn_tiles, knn_tree
from torchft.ops.gpu.patches import patch_average
from torchft.ops.gpu.sparse import chebyshev_step, sampled_product, sparse_product, sparse_step
from torchft.ops.gpu.sums import nearby_runs, spline_read, spline_spread

__all__ = [
    "chebyshev_step",
    "gram",
    "gram_backward",
    "guided_step",
    "heat_weights",
    "heat_weights_backward",
    "knn_tiles",
    "knn_tree",
    "match_patches",
    "nearby_runs",
    "patch_average",
    "sampled_product",
    "shrink_groups",
    "shrink_groups_backward",
    "sparse_product",
    "sparse_step",
    "spline_read",
    "spline_spread",
    "symmetric_eigenpairs",
    "variation_step",
]
