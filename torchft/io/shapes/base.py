"""What the documents of meshes and clouds share."""

import io
import re
import warnings
from typing import BinaryIO

import numpy as np

from torchft.io import notes
from torchft.io.contents import Fields, Options, shape_of
from torchft.io.document import Changes, Document
from torchft.io.editor import Editor
from torchft.io.missing import equal_to_any


class Shape(Document):
    """``all_points`` and ``all_fields`` are the file's. For the command, points that are not finite are set aside."""

    is_solid = False  # whether the faces are tetrahedra

    def __init__(
        self, data: bytes, options: Options, points: np.ndarray, faces: np.ndarray | None, fields: Fields
    ) -> None:
        self.data = data
        self.all_points = points
        self.all_faces = faces
        self.all_fields = fields
        kept = _usable(points, options) if options.for_command else None
        if kept is not None:
            warnings.warn(f"points with no position are passed through: {(~kept).sum()} of them", stacklevel=2)
            points = points[kept]
            fields = {name: field[kept] for name, field in fields.items()}
            if faces is not None:
                faces = (np.cumsum(kept) - 1)[faces[kept[faces].all(1)]]
        super().__init__(shape_of(points, faces, self.is_solid), fields)
        self.kept = kept
        self.coordinates = list("xyz"[: points.shape[-1]])

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        fields = {name: self._spread(new, self.all_fields.get(name)) for name, new in changes.fields.items()}
        points = None if changes.points is None else self._spread(changes.points, self.all_points)
        file.write(self.edited(Changes(fields, points, changes.exact), suffix))

    def edited(self, changes: Changes, suffix: str) -> bytes:
        """The new file, for changes to all of its points."""
        raise NotImplementedError

    def _spread(self, new: np.ndarray, old: np.ndarray | None) -> np.ndarray:
        if self.kept is None:
            return new
        fits = old is not None and old.shape[1:] == new.shape[1:]
        whole = np.array(old, new.dtype) if fits else np.full((len(self.kept), *new.shape[1:]), np.nan)
        whole[self.kept] = new
        return whole

    def move_points(self, editor: Editor, first_words: np.ndarray, changes: Changes) -> None:
        """For text in which each point's coordinates are consecutive words."""
        if changes.points is not None:
            index = first_words[:, None] + np.arange(self.all_points.shape[1])
            editor.set_numbers(index, self.all_points, changes.points, changes.exact)

    def renew_notes(self, editor: Editor, changes: Changes) -> None:
        """For OBJ and OFF, whose further fields stand in comments at the end."""
        is_noted = notes.find(editor.text) is not None
        if not changes.fields or not (is_noted or set(changes.fields) - set(self.fields)):
            return
        for found in re.finditer(rb"(?m)^# torchft:\{.*\n(#=.*\n)*", editor.text):
            editor.replace(found.start(), min(found.end(), len(editor.text) - 1), b"")
        tail = io.BytesIO()
        notes.append(tail, self.domain, self.all_fields | changes.fields)
        end = len(editor.text) - 1
        editor.replace(end, end, (b"" if editor.text.endswith(b"\n\n") else b"\n") + tail.getvalue())


def _usable(points: np.ndarray, options: Options) -> np.ndarray | None:
    """None, if all of the points are, or none."""
    usable = (np.isfinite(points) & ~equal_to_any(points, options.missing_numbers())).all(-1)
    return usable if usable.any() and not usable.all() else None


def has_comments(text: bytes) -> bool:
    """Whether any comment is not one of ours."""
    return re.search(rb"#(?!=| torchft:)", text) is not None
