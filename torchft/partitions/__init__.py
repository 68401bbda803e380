"""Fuzzy partitions: membership functions, one for each node, that are not negative and sum to one.

``Adaptive`` and ``Diffusion`` follow any domain, and ``Given`` takes your own memberships. The others lie along axes.
Give them ``spacing`` for uniform nodes, which start at the first sample and go on until the last is covered; or
``count`` nodes that span the samples; or the ``nodes`` themselves, in increasing order, which may be learned. Each is
one value for all axes or a sequence with one for each. Several axes take the tensor product. Beyond its end nodes, a
partition stays as it is at them. Along a periodic axis of a ``Grid`` the first node follows the last, and ``count``
nodes divide the period evenly; ``Bernstein`` and ``Shepard`` cannot wrap.
"""

from torchft.partitions.adaptive import Adaptive
from torchft.partitions.axes import Partition
from torchft.partitions.given import Given
from torchft.partitions.heat import Diffusion
from torchft.partitions.products import Bernstein, BSpline, RaisedCosine, Shepard, Triangular

__all__ = [
    "Adaptive",
    "BSpline",
    "Bernstein",
    "Diffusion",
    "Given",
    "Partition",
    "RaisedCosine",
    "Shepard",
    "Triangular",
]
