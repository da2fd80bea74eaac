"""Centre-line velocities of the lid-driven cavity.

From Ghia, Ghia and Shin, J. Comput. Phys. 48 (1982) 387-411, Tables I and II, as tabulated in
PySPH. The cavity is the unit square, and its lid at y = 1 moves in +x with speed 1.
"""

import numpy as np

REYNOLDS_NUMBERS = (100, 400, 1000)

# y, then u(0.5, y) at each Reynolds number.
_HORIZONTAL = (
    (0.0000, 0.00000, 0.00000, 0.00000),
    (0.0547, -0.03717, -0.08186, -0.18109),
    (0.0625, -0.04192, -0.09266, -0.20196),
    (0.0703, -0.04775, -0.10338, -0.22220),
    (0.1016, -0.06434, -0.14612, -0.29730),
    (0.1719, -0.10150, -0.24299, -0.38289),
    (0.2813, -0.15662, -0.32726, -0.27805),
    (0.4531, -0.21090, -0.17119, -0.10648),
    (0.5000, -0.20581, -0.11477, -0.06080),
    (0.6172, -0.13641, 0.02135, 0.05702),
    (0.7344, 0.00332, 0.16256, 0.18719),
    (0.8516, 0.23151, 0.29093, 0.33304),
    (0.9531, 0.68717, 0.55892, 0.46604),
    (0.9609, 0.73722, 0.61756, 0.51117),
    (0.9688, 0.78871, 0.68439, 0.57492),
    (0.9766, 0.84123, 0.75837, 0.65928),
    (1.0000, 1.00000, 1.00000, 1.00000),
)

# x, then v(x, 0.5). The published -0.23827 at x = 0.9063, Re = 400 is off the curve.
_VERTICAL = (
    (0.0000, 0.00000, 0.00000, 0.00000),
    (0.0625, 0.09233, 0.18360, 0.27485),
    (0.0703, 0.10091, 0.19713, 0.29012),
    (0.0781, 0.10890, 0.20920, 0.30353),
    (0.0938, 0.12317, 0.22965, 0.32627),
    (0.1563, 0.16077, 0.28124, 0.37095),
    (0.2266, 0.17507, 0.30203, 0.33075),
    (0.2344, 0.17527, 0.30174, 0.32235),
    (0.5000, 0.05454, 0.05188, 0.02526),
    (0.8047, -0.24533, -0.38598, -0.31966),
    (0.8594, -0.22445, -0.44993, -0.42665),
    (0.9063, -0.16914, np.nan, -0.51550),
    (0.9453, -0.10313, -0.22847, -0.39188),
    (0.9531, -0.08864, -0.19254, -0.33714),
    (0.9609, -0.07391, -0.15663, -0.27669),
    (0.9688, -0.05906, -0.12146, -0.21388),
    (1.0000, 0.00000, 0.00000, 0.00000),
)


def horizontal_velocity(reynolds: int) -> tuple[np.ndarray, np.ndarray]:
    """The heights `y` and the values `u(0.5, y)`, walls included."""
    return _profile(_HORIZONTAL, reynolds)


def vertical_velocity(reynolds: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions `x` and the values `v(x, 0.5)`, walls included."""
    return _profile(_VERTICAL, reynolds)


def _profile(rows: tuple[tuple[float, ...], ...], reynolds: int) -> tuple[np.ndarray, np.ndarray]:
    table = np.array(rows)
    values = table[:, 1 + REYNOLDS_NUMBERS.index(reynolds)]
    trusted = np.isfinite(values)
    return table[trusted, 0], values[trusted]
