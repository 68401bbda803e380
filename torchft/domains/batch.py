"""Several domains as one."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchft._checks import require_finite
from torchft._runtime.copies import uploaded
from torchft.domains.base import Domain, Move
from torchft.domains.cloud import NOT_FINITE, PointCloud
from torchft.domains.cloud_weights import adaptive_stiffness, heat_stiffness
from torchft.domains.graph import Graph
from torchft.domains.mesh import Mesh
from torchft.domains.neighborhoods import Neighborhoods, neighborhoods
from torchft.domains.tetrahedra import TetMesh
from torchft.domains.transport import send_packed
from torchft.ops.sparse import Csr, require_room


class Batch(Domain):
    """Domains side by side, with no link between them. Make one with ``ft.batch``.

    ``offsets (shapes + 1,)`` says where each domain begins, and ``owner (n,)`` whose each point is.

    Args:
        members: The domains, on one device and of one type.

    Examples:
        >>> Batch([PointCloud([0.0, 1.0]), PointCloud([0.0, 1.0, 2.0])]).owner
        tensor([0, 0, 1, 1, 1])
    """

    _TENSORS = ("members",)  # so that its points and its mass cannot be set
    is_batch = True

    def __init__(self, members: Sequence[Domain]) -> None:
        self._members = tuple(members)
        sizes = [len(member) for member in members]
        super().__init__((sum(sizes),))
        self._starts = (0, *itertools.accumulate(sizes))
        self.offsets = uploaded(self._starts, self.device)
        self.owner = torch.repeat_interleave(self.offsets.diff(), output_size=len(self))
        self.padding()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _members=state.get("_members", state.get("members")))  # as version 0.1 pickled them

    @property
    def members(self) -> tuple[Domain, ...]:
        """The domains, in order."""
        return self._members

    def lasting_members(self) -> tuple[Domain, ...]:
        return self._members

    def members_keep(self, key: Hashable) -> bool:
        return all(key in part.cached_keys() for part in self._parts())

    def _parts(self) -> Sequence[Domain]:
        """The domains in which its points are stored."""
        return self.members

    def __repr__(self) -> str:
        return f"Batch({len(self._starts) - 1} shapes, {len(self)} points)"

    @property
    def _points(self) -> Tensor | None:  # type: ignore[override]
        parts = [member.points for member in self.members]
        if any(part is None or part.shape[1] != parts[0].shape[1] for part in parts):
            return None
        return torch.cat(parts)

    @property
    def faces(self) -> Tensor:
        """The faces of a batch of meshes, numbered by the concatenated points."""
        meshes = [member for member in self.members if isinstance(member, Mesh)]
        if len(meshes) < len(self.members):
            raise AttributeError("only a batch of meshes has faces")
        return torch.cat([mesh.faces + first for mesh, first in zip(meshes, self._starts, strict=False)])

    @property
    def boundary(self) -> Tensor:
        """Which points ``(n,)`` of a batch of meshes lie on a boundary."""
        meshes = [member for member in self.members if isinstance(member, Mesh | TetMesh)]
        if len(meshes) < len(self.members):
            raise AttributeError("only a batch of meshes has a boundary")
        return torch.cat([mesh.boundary for mesh in meshes])

    def free_points(self) -> Tensor | None:
        return self._joined([part.free_points() for part in self._parts()], True)

    def _joined(self, values: Sequence[Tensor | None], default: float) -> Tensor | None:
        """Each part's values in a row, unless no part has any."""
        given = [own for own in values if own is not None]
        if not given:
            return None
        pairs = zip(values, self._parts(), strict=True)
        return torch.cat([given[0].new_full((len(part),), default) if own is None else own for own, part in pairs])

    def measure(self) -> Tensor:
        return torch.cat([part.mass for part in self._parts()])

    def axis_periods(self) -> tuple[float, ...]:
        periods = [part.axis_periods() for part in self._parts()]
        if not any(map(any, periods)):
            return ()
        if len(set(periods)) > 1:
            raise ValueError("this needs the coordinates of a batch, whose grids must then have the same periods")
        return periods[0]

    def shape_offsets(self) -> tuple[int, ...]:
        return self._starts

    def _like(self) -> Tensor:
        return self._parts()[0]._like()

    def defining_tensors(self) -> list[Tensor]:
        # Like tensors are joined, so that comparing them all takes a few calls however many shapes there are.
        groups: dict[object, list[Tensor]] = {}
        for member in self.members:
            for place, tensor in enumerate(member.defining_tensors()):
                rows = tensor if tensor.ndim else tensor[None]
                groups.setdefault((place, rows.dtype, rows.shape[1:]), []).append(rows)
        return [torch.cat(group) for group in groups.values()]

    def defining_settings(self) -> tuple[Hashable, ...]:
        return tuple([member.defining_settings() for member in self.members])

    def row_potential(self) -> Tensor | None:
        return self._joined([part.row_potential() for part in self._parts()], 0.0)

    def balance(self) -> Tensor | None:
        return self._joined([part.balance() for part in self._parts()], 1.0)

    def is_semidefinite(self) -> bool:
        return all(part.is_semidefinite() for part in self._parts())

    def named_tensors(self) -> dict[str, Tensor]:
        by_member = enumerate([member.named_tensors() for member in self.members])
        return {f"{i}:{name}": tensor for i, tensors in by_member for name, tensor in tensors.items()}

    def replaced(self, tensors: dict[str, Tensor]) -> Self:
        members = []
        for i, member in enumerate(self.members):
            own = {name: tensors.get(f"{i}:{name}", tensor) for name, tensor in member.named_tensors().items()}
            members.append(member.replaced(own))
        return type(self)(members)

    def mapped(self, function: Move, move: Move | None = None, non_blocking: bool = False) -> Self:
        target = function(self._like().new_empty(0))
        if move is None and target.device != self.device and target.dtype == self.dtype:
            move = _all_at_once(self._own_tensors(), target.device, non_blocking)
            return self.mapped(lambda tensor: function(move(tensor)), move)
        members = [member.mapped(function, move, non_blocking) for member in self.members]
        if all(new is old for new, old in zip(members, self.members, strict=True)):
            return self
        other = type(self)(members)
        other._cache = self._cache_for(other, move, non_blocking)
        return other

    def _own_tensors(self) -> list[Tensor]:
        """All that a move takes along, caches included; but no parameters, which a module moves in place."""
        found = list(self.named_tensors().values())

        def note(tensor: Tensor) -> Tensor:
            found.append(tensor)
            return tensor.detach()  # another object, so that a domain in a cache goes on to its own cache

        for domain in (self, *self.members):
            domain._cache.moved(note)
        return [tensor for tensor in found if type(tensor) is Tensor and tensor.layout == torch.strided]

    def assemble(self, **options: Any) -> tuple[Csr, Tensor]:
        if all(type(member) is Graph for member in self.members):
            graph = Graph.side_by_side(cast(Sequence[Graph], self.members), self.offsets).sharing(self._cache)
            return graph.assemble(**options)[0], self._masses()
        counts = {member.k if isinstance(member, PointCloud) else 0 for member in self.members}
        is_heat = options.keys() == {"weights", "t"} and options["weights"] == "heat"
        if is_heat and len(counts) == 1 and 0 not in counts and (points := self._points) is not None:
            matrix = heat_stiffness(points, self._starts, counts.pop(), options["t"], self._cache)
            return matrix, points.new_ones(len(self))
        if not options and (links := self._neighborhoods()) is not None:
            return adaptive_stiffness(self.points, links)
        matrices, masses = zip(*(member.assemble(**options) for member in self.members), strict=True)
        return block_diagonal(matrices), torch.cat(masses)

    def are_like_clouds(self) -> bool:
        """Whether its members are plain clouds with the same settings, whose operators are built in the same calls."""
        members = self.lasting_members()
        if not all(type(member) is PointCloud and len(member.named_tensors()) == 1 for member in members):
            return False
        return len({(member.defining_settings(), member.points.shape[1]) for member in members}) == 1

    def outer_normals(self, guess: Tensor) -> Tensor | None:
        links = self._neighborhoods()
        return super().outer_normals(guess) if links is None else links.outer_normals(self.points, guess)

    def _neighborhoods(self) -> Neighborhoods | None:
        """None unless they can be assembled together. Members that keep their own links are spared the search."""
        first = self.members[0]
        if not isinstance(first, PointCloud) or not self.are_like_clouds() or min(map(len, self.members)) <= first.k:
            return None
        key = ("neighborhoods", first.k, first.dim)
        if self.members_keep(key):
            return None
        points = self.points
        require_finite(points, NOT_FINITE)
        return self._cache.constant(key, [points], lambda: neighborhoods(points, first.k, first.dim, self._starts))

    def _masses(self) -> Tensor:
        """Those of graphs, which are 1 unless they are given."""
        given = self._joined([member.given_mass for member in self.members], 1.0)
        return torch.ones(len(self), dtype=self.dtype, device=self.device) if given is None else given


send_packed(Batch)


def _all_at_once(tensors: Sequence[Tensor], device: torch.device, non_blocking: bool) -> Move:
    """Moves the tensors in one transfer for each type, and returns what finds each one's copy."""
    groups: dict[object, list[Tensor]] = {}
    for tensor in tensors:
        groups.setdefault((tensor.dtype, tensor.device, tensor.requires_grad), []).append(tensor)
    copies: dict[int, Tensor] = {}
    for group in groups.values():
        parts = (
            _concatenated(group, non_blocking)
            .to(device, non_blocking=non_blocking)
            .split([own.numel() for own in group])
        )
        copies |= {id(old): new.view(old.shape).clone() for old, new in zip(group, parts, strict=True)}
    return lambda tensor: copies.get(id(tensor), tensor)


def _concatenated(tensors: Sequence[Tensor], keeps_pinned: bool) -> Tensor:
    flat, first = [tensor.flatten() for tensor in tensors], tensors[0]
    if not (keeps_pinned and first.is_pinned() and not first.requires_grad):
        return torch.cat(flat)
    return torch.cat(flat, out=first.new_empty(sum(map(len, flat)), pin_memory=True))


def block_diagonal(blocks: Sequence[Csr]) -> Csr:
    crow = [blocks[0].crow[:1]]
    col = []
    entries = 0
    width = 0
    for block in blocks:
        require_room(entries + block.col.shape[0])
        crow.append(block.crow[1:] + entries)
        col.append(block.col + width)
        entries = entries + block.col.shape[0]
        width = width + block.width
    return Csr(torch.cat(crow), torch.cat(col), torch.cat([block.values for block in blocks]), width)
