"""Fuzzy partitions: membership functions, one for each node, that are not negative and sum to one.

Give ``spacing`` for uniform nodes, which start at the first sample and go on until the last is covered; or ``count``
nodes that span the samples; or the ``nodes`` themselves, in increasing order, which may be learned. Each is one value
for all axes or a sequence with one for each. Several axes take the tensor product. Beyond its end nodes, a partition
stays as it is at them.
"""

from torchft.partitions.axes import Partition
from torchft.partitions.heat import Diffusion
from torchft.partitions.products import Bernstein, BSpline, RaisedCosine, Shepard, Triangular

__all__ = ["BSpline", "Bernstein", "Diffusion", "Partition", "RaisedCosine", "Shepard", "Triangular"]
