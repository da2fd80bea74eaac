"""`plot`: a picture of fields, for a PNG file or a notebook."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fe_resum.errors import OptionError
from fe_resum.io.drawing import draw
from fe_resum.io.first_rank import on_first_rank
from fe_resum.io.nodal import GivenFields, NodalField, check_same_ranks, named_fields
from fe_resum.io.whole_files import whole_file, write_whole, writing_to
from fe_resum.parallel import warn_at_users_line

_DEGREE = 2  # A picture shows no more, and rank 0 holds all of it.


class Picture(bytes):
    """The content of a PNG file, which a notebook shows."""

    def _repr_png_(self) -> bytes:
        return bytes(self)

    def __repr__(self) -> str:
        return f"<PNG picture of {len(self)} bytes>"

    __str__ = __repr__


def plot(
    fields: GivenFields,
    path: str | os.PathLike[str] | None = None,
    *,
    contours: Sequence[float] = (),
    show_mesh: bool = False,
    overwrite: bool = False,
) -> Picture | None:
    """Draws a picture with one panel for each field. All ranks must call it together.

    It needs pyvista, but no display. Vectors and tensors are coloured by their size, and vectors
    in the plane get streamlines. A 3D mesh is cut open. In a notebook, leave out the path and end
    the cell with this call.

    Args:
        fields: A Function in any space or a UFL expression, a list of them, or a dictionary of
            them by title. Each part of a mixed Function gets its own panel.
        path: The file to write, whose name must end in `.png`. By default none is written.
        contours: The values at which to draw level lines on the scalar fields.
        show_mesh: Whether to draw the edges of 2D cells on the scalar fields.
        overwrite: Whether to replace another picture at `path`. Otherwise that picture is kept
            under a new name, such as `height.1.png`, and a warning tells you so.

    Returns:
        The bytes of the PNG file on rank 0, which a notebook shows, and `None` on other ranks.

    Raises:
        OptionError: The fields or the path are not as described.
        Error: The file cannot be written, or pyvista is missing. In the second case the error is
            also an `ImportError`.
    """
    nodal = {title: NodalField(field, _DEGREE) for title, field in named_fields(fields).items()}
    comm = next(iter(nodal.values())).mesh.comm
    check_same_ranks(comm, list(nodal.values()))
    pieces = {title: comm.gather(field.piece()) for title, field in nodal.items()}

    def make() -> Picture:
        if path is not None and Path(path).suffix.lower() != ".png":
            raise OptionError(f"plot writes PNG files, so {path} must end in .png.")
        picture = Picture(draw(pieces, np.ravel(contours).tolist(), show_mesh))
        if path is not None:
            _save(picture, Path(path), overwrite)
        return picture

    return on_first_rank(comm, make)


def save_picture(
    path: str | os.PathLike[str],
    fields: GivenFields,
    *,
    contours: Sequence[float] = (),
    show_mesh: bool = False,
) -> None:
    """`plot`, as copies of the demos of release 0.1.0 call it."""
    plot(fields, path, contours=contours, show_mesh=show_mesh, overwrite=True)


def _save(picture: Picture, path: Path, overwrite: bool) -> None:
    kept = None
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path) as file:
            file.write(picture)
            if not overwrite and path.is_file() and (earlier := path.read_bytes()) != picture:
                names = (path.with_stem(f"{path.stem}.{k}") for k in itertools.count(1))
                kept = next(name for name in names if not name.exists())
                write_whole(kept, earlier)
    if kept:
        message = f"The earlier {path} is now {kept}. Give overwrite=True to replace it instead."
        warn_at_users_line(message)
