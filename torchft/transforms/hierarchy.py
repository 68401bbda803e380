"""F-transforms at every scale of a domain."""

from collections.abc import Hashable, Iterable

from torchft._checks import as_positive
from torchft._runtime.cache import cache_of
from torchft._runtime.copies import shallow_copy
from torchft._runtime.modes import uncompiled
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_domain
from torchft.partitions.adaptive import Adaptive
from torchft.transforms.discrete import DiscreteTransform

_FEW = 16  # points, which need no coarser level


def hierarchy(domain: DomainLike, ratio: float = 4) -> list[DiscreteTransform]:
    """Gives F-transforms at every scale: each has ``Adaptive(ratio=ratio)`` on the ``coarse`` domain of the last.

    A transform pools, and its ``inverse`` unpools. The domain keeps the levels, and takes them along to a device, a
    pickle or a batch. They go on until no shape has over 16 points, or none can shrink; so a small domain has none.

    Args:
        domain: A mesh, a cloud, a graph, a grid, a batch, or points ``(..., n, d)``.
        ratio: A shape of ``n`` linked points gets ``⌈n / ratio⌉`` nodes.

    Returns:
        The transforms, the finest first.

    Examples:
        >>> from torchft import shapes
        >>> [len(T.coarse) for T in hierarchy(shapes.sphere(1000))]
        [250, 63, 16]
    """
    if as_positive(ratio, "ratio") <= 1:
        raise ValueError(f"ratio must be above 1, or no level would be coarser than the last; got {ratio}")
    return uncompiled(lambda: _kept(as_domain(domain, linked=True), float(ratio)))


def kept_ratios(keys: Iterable[Hashable]) -> list[float]:
    """Those of the hierarchies that a domain with these cached keys has."""
    partitions = [key[1] for key in keys if isinstance(key, tuple) and key[0] == "coarse"]
    return sorted(ratio for _, _, ratio in partitions if ratio is not None and ratio > 1)


def _kept(domain: Domain, ratio: float) -> list[DiscreteTransform]:
    """The partitions and the coarse domains are in the domain's own cache. The modules around them stay out of pickles.

    They hold a copy of the domain, so that no cycle keeps it alive.
    """

    def build() -> list[DiscreteTransform]:
        return _levels(shallow_copy(domain), ratio)

    levels = cache_of(domain).get(("hierarchy", ratio), domain.cache_inputs(), build)
    kinds = {(level.held_domain().device, level.held_domain().dtype) for level in levels}
    was_moved = not kinds <= {(domain.device, domain.dtype)}  # as part of a user's module
    return build() if was_moved else list(levels)


def _levels(domain: Domain, ratio: float) -> list[DiscreteTransform]:
    levels = []
    while domain.most_points() > _FEW:
        level = DiscreteTransform(Adaptive(ratio=ratio), domain)
        if level.signal_spaces()[1].size >= len(domain):
            break
        levels.append(level)
        domain = level.coarse
    return levels
