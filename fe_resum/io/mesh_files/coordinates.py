"""Decides how many coordinates a mesh keeps, and describes places in it."""

import numpy as np

from fe_resum.errors import MeshError
from fe_resum.io.mesh_files.arrays import distinct_rows

_ROUNDING = 1e-12  # of the greatest coordinate; a mesher's rounding moves a node by less
_FLAT = 1e-6  # of the mesh's size; files often hold only six or seven digits


def kept_coordinates(points: np.ndarray, dimension: int, kept: int | None) -> np.ndarray:
    """Drops trailing coordinates that are zero or, down to `kept`, any that are constant."""
    if not np.isfinite(points).all():
        raise MeshError("a node has a coordinate that is not a finite number")
    points = np.pad(points.astype(np.float64), [(0, 0), (0, 3 - points.shape[1])])
    rounding, extents = _ROUNDING * np.abs(points).max(), np.ptp(points, axis=0)
    if kept is None:
        kept = max([dimension, *(1 + np.flatnonzero(np.abs(points).max(axis=0) > rounding))])
        return np.ascontiguousarray(points[:, :kept])
    varies = extents > max(rounding, _FLAT * extents.max())
    if kept < dimension:
        raise MeshError(f"its {dimension}D cells do not fit in geometric_dimension={kept}")
    if varies.sum() > kept:
        spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        flat = (spreads[kept:] <= _FLAT * spreads[0]).all()
        where = f"{'a tilted' if flat else 'no single'} {'plane' if kept == 2 else 'line'}"
        raise MeshError(
            f"it lies in {where}, so it does not fit in geometric_dimension={kept}. "
            + ("Rotate it onto the axes, or leave" if flat else "Leave")
            + " that option out"
        )
    return np.ascontiguousarray(points[:, np.sort(np.argsort(~varies, kind="stable")[:kept])])


def doubled(points: np.ndarray) -> np.ndarray:
    """The points that repeat an earlier one."""
    first, _ = distinct_rows(np.rint(points / (_ROUNDING * np.abs(points).max() or 1.0)))
    return np.delete(points, first, axis=0)


def place_of(points: np.ndarray) -> str:
    """The box around some points, such as "x = 0, y from 0 to 1"."""
    points = np.where(np.abs(points) > _ROUNDING * np.abs(points).max(), points, 0.0)
    ranges = [(f"{column.min():.6g}", f"{column.max():.6g}") for column in points.T]
    return ", ".join(
        f"{axis} = {low}" if low == high else f"{axis} from {low} to {high}"
        for axis, (low, high) in zip("xyz", ranges, strict=False)
    )
