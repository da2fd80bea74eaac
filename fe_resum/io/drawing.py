"""Draws fields with pyvista, on one rank and without a display."""

import ctypes
import io
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from fe_resum.errors import OptionError
from fe_resum.io.nodal import Piece
from fe_resum.launch import UnsupportedInstallation

if TYPE_CHECKING:
    import pyvista

_RENDERERS = ("libEGL.so.1", "libOSMesa.so.8", "libOSMesa.so.6", "libOSMesa.so")
_PANEL_WIDTH = 640
_MARGIN = 150  # Pixels for the colour bar and its title.
_ASPECTS = (0.1, 1.5)  # Height over width; a panel beyond these would be a sliver.
_DEFAULT_ASPECT = 0.9  # For graphs and solids, whose extent does not give one.
_WIDE = 0.5  # Flatter panels are stacked, at twice the width.
_FILL = 0.9  # Of a panel's width, so that neighbours do not touch.
_RAISE, _SOLID_ZOOM = 0.3, 0.75  # These keep a plane field, and a solid, off the colour bar.
_GRAPH_HEIGHT = 0.7  # Of its width, so that a 1D graph fits the default panel.
_SUBDIVISIONS, _MANY_CELLS = 3, 5000  # Only large cells show the curvature of a field.
_ZERO = 1e-12  # Of the greatest value; the colour bar should not show rounding.
_DIGITS = 3  # Of the range, on the colour bar.
_SIGNED = 0.1  # Of the range; a smaller undershoot does not call for diverging colours.
_LIFT = 1e-3  # Of the mesh's size, so that the surface does not hide lines on it.
_SAME_POINT = 1e-9  # Joins the cells' copies of a node, so that streamlines can cross edges.
_STREAMLINES = 150  # Enough to show the flow without hiding the colours.
_STREAMLINE_LENGTH, _STREAMLINE_STEPS = 1.5, 20  # For each spacing of the seeds: short and smooth.


def draw(fields: Mapping[str, list[Piece]], contours: Sequence[float], edges: bool) -> bytes:
    """The PNG of some fields, given by title."""
    pyvista = _pyvista()
    _check_renderer()
    from PIL import Image  # comes with pyvista

    grids = {title: _join(title, pieces) for title, pieces in fields.items()}
    width, height, depth = np.ptp(next(iter(grids.values())).points, axis=0)
    is_plane = width and height and not depth
    aspect = float(np.clip(height / width, *_ASPECTS)) if is_plane else _DEFAULT_ASPECT
    rows, columns = (len(grids), 1) if aspect < _WIDE else (1, len(grids))
    panel = _PANEL_WIDTH * (2 if aspect < _WIDE else 1)
    size = (panel, int(panel * aspect * _FILL) + _MARGIN)
    # VTK reports the missing display before it falls back on EGL.
    with pyvista.vtk_verbosity("error"):
        plotter = pyvista.Plotter(
            off_screen=True,
            shape=(rows, columns),
            border=False,
            window_size=[columns * size[0], rows * size[1]],
        )
        for index, (title, grid) in enumerate(grids.items()):
            plotter.subplot(*divmod(index, columns))
            _frame(plotter, _panel(plotter, title, grid, size, contours, edges), size)
        pixels = plotter.screenshot(return_img=True)
        plotter.close()
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "PNG")
    return content.getvalue()


def _pyvista() -> ModuleType:
    try:
        import pyvista
    except ImportError as error:
        raise UnsupportedInstallation(
            f"Pictures need pyvista ({error}). Run `pip install pyvista`, or install fe_resum with "
            "its [demos] extra."
        ) from error
    return pyvista


def _check_renderer() -> None:
    """VTK crashes the process if it finds nothing to draw with."""
    if sys.platform != "linux" or os.environ.get("DISPLAY"):
        return
    for name in _RENDERERS:
        for folder in ("", Path(sys.prefix) / "lib"):
            with suppress(OSError):
                ctypes.CDLL(os.path.join(folder, name))
                return
    raise UnsupportedInstallation(
        "Without a display, pictures need the library EGL or OSMesa. On Debian or Ubuntu, run "
        "`apt install libegl1 libgl1-mesa-dri`; with conda, `conda install mesalib`."
    )


def _join(title: str, pieces: list[Piece]) -> "pyvista.UnstructuredGrid":
    grids = []
    for points, cells, cell_type, values in (piece for piece in pieces if len(piece.cells)):
        counted = np.insert(cells, 0, cells.shape[1], axis=1).ravel()
        grid = _pyvista().UnstructuredGrid(counted, np.full(len(cells), cell_type), points)
        grid.point_data["values"] = values[:, 0] if values.shape[1] == 1 else values
        grids.append(grid)
    if not any(np.isfinite(grid["values"]).any() for grid in grids):
        raise OptionError(f"{title} has no finite value to draw. Check its mesh and its values.")
    joined = _pyvista().merge(grids, merge_points=False)
    points = np.array(joined.points)
    is_flat = np.ptp(points, axis=0) <= _ZERO * np.abs(points).max()
    joined.points = np.where(is_flat, points[0], points)  # Rounding must not make a plane a solid.
    return joined


def _digits(low: float, high: float) -> int:
    """Enough to tell the ends of a narrow range apart, as from 293.1 to 293.4 kelvin."""
    size = max(abs(low), abs(high))
    return _DIGITS + (int(np.log10(size / (high - low))) if high - low > _ZERO * size else 0)


def _panel(
    plotter: "pyvista.Plotter",
    title: str,
    grid: "pyvista.UnstructuredGrid",
    size: tuple,
    contours: Sequence[float],
    edges: bool,
) -> "pyvista.PolyData":
    """Adds the field to the current panel, and returns the surface that it drew."""
    extent, is_scalar = np.ptp(grid.points, axis=0), grid["values"].ndim == 1
    dimension = grid.get_cell(0).dimension
    surface = grid.clip("x", crinkle=True) if dimension == 3 else grid
    levels = _SUBDIVISIONS if grid.n_cells < _MANY_CELLS else 1
    surface = surface.extract_surface(nonlinear_subdivision=levels, algorithm="dataset_surface")
    values = surface["values"] if is_scalar else np.linalg.norm(surface["values"], axis=1)
    finite = values[np.isfinite(values)]
    rounding = _ZERO * np.abs(finite).max()
    low, high = (float(v) if abs(v) > rounding else 0.0 for v in (finite.min(), finite.max()))
    if dimension == 1 and not extent[1:].any() and high > low:
        points: np.ndarray = surface.points
        points[:, 1] = _GRAPH_HEIGHT * extent[0] * (values - low) / (high - low)
    signed = min(-low, high) > _SIGNED * (high - low)
    plotter.add_mesh(
        surface,
        scalars=values,
        cmap="coolwarm" if signed else "viridis",
        clim=(-max(-low, high), max(-low, high)) if signed else (low, high),
        lighting=bool(extent[2]),
        line_width=4,
        point_size=12,
        scalar_bar_args={
            "title": title,
            "fmt": f"%.{_digits(low, high)}g",
            "n_labels": 2,
            "title_font_size": 20,
            "label_font_size": 16,
            "position_x": 0.2,
            "position_y": 15 / size[1],
            "width": 0.6,
            "height": 65 / size[1],
        },
    )
    lines = []
    if is_scalar and edges and dimension == 2:
        outlines = grid.extract_surface(nonlinear_subdivision=0, algorithm="dataset_surface")
        lines.append((outlines.extract_all_edges(), 1.0, 0.35))
    if is_scalar and len(contours) and dimension > 1:
        lines.append((surface.contour(list(contours), scalars="values"), 2.0, 1.0))
    if grid["values"].shape[1:] == (3,) and dimension == 2 and not extent[2] and high > 0:
        lines.append((_streamlines(surface), 1.2, 0.8))
    for line, line_width, opacity in lines:
        if line.n_points:
            lifted = line.translate((0, 0, 0 if extent[2] else _LIFT * grid.length))
            plotter.add_mesh(
                lifted, color="white", line_width=line_width, opacity=opacity, lighting=False
            )
    return surface


def _streamlines(surface: "pyvista.PolyData") -> "pyvista.PolyData":
    """Short streamlines through evenly spread points."""
    joined = surface.clean(tolerance=_SAME_POINT, absolute=False)
    low, high = joined.points.min(axis=0), joined.points.max(axis=0)
    spacing = np.sqrt(np.prod((high - low)[:2]) / _STREAMLINES)
    # A golden-ratio lattice is even, yet has no rows for a flow along an axis to follow.
    steps = np.arange(_STREAMLINES) + 0.5
    fractions = np.column_stack([steps / _STREAMLINES, steps * (5**0.5 - 1) / 2 % 1, 0 * steps])
    seeds = low + fractions * (high - low)
    return joined.streamlines_from_source(
        _pyvista().PolyData(seeds),
        vectors="values",
        max_length=_STREAMLINE_LENGTH * spacing,
        step_unit="l",
        initial_step_length=spacing / _STREAMLINE_STEPS,
        integrator_type=4,
        compute_vorticity=False,
        interpolator_type="cell",
    )


def _frame(plotter: "pyvista.Plotter", surface: "pyvista.PolyData", size: tuple) -> None:
    """Points the camera so that the surface fills the panel above the colour bar."""
    width, height, depth = np.ptp(surface.points, axis=0)
    if depth:
        plotter.view_isometric()
        plotter.camera.zoom(_SOLID_ZOOM)
        return
    plotter.enable_parallel_projection()
    plotter.view_xy()
    pixel = max(width / (_FILL * size[0]), height / (size[1] - _MARGIN)) or 1.0
    x, y, _ = surface.center
    y -= _RAISE * _MARGIN * pixel
    plotter.camera.focal_point, plotter.camera.position = (x, y, 0), (x, y, surface.length)
    plotter.camera.parallel_scale = pixel * size[1] / 2
    plotter.reset_camera_clipping_range()
