"""Three vortices in a no-slip square, on divergence-free wavelets.

The weak, opposite vortex pushes the two strong ones together until they merge. The viscosity and
the times are those of Kadri-Harouna, Hamdouni and Razafindralandy, who give no initial data.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from scipy.integrate import solve_ivp

import fe_resum as fr

NU = 1.8182e-5
CORE = 1 / (2 * np.pi**2)
# Centres and peak vorticities.
VORTICES = [
    ((3 / 8, 1 / 2), np.pi),
    ((5 / 8, 1 / 2), np.pi),
    ((5 / 8, 0.5 + 2**0.5 / 8), -np.pi / 2),
]
THRESHOLD = 1e-5


def three_vortices(x: np.ndarray) -> np.ndarray:
    """The velocity of the vorticities `peak exp(-r^2 / CORE^2)` in the whole plane."""
    u = np.zeros_like(x)
    for centre, peak in VORTICES:
        dx, dy = x[0] - centre[0], x[1] - centre[1]
        squared = np.maximum((dx**2 + dy**2) / CORE**2, 1e-30)
        u += peak / 2 * np.expm1(-squared) / squared * np.array([dy, -dx])
    return u


def run(
    basis: fr.wavelets.CurlBasis, times: np.ndarray, *, tolerance: float = 1e-5
) -> tuple[np.ndarray, int]:
    """The coefficients at each time, and the number of series terms computed."""
    start = basis.project(three_vortices)
    solution = solve_ivp(
        fr.wavelets.navier_stokes(basis, nu=NU, points_per_cell=2),
        (0, times[-1]),
        start,
        method=fr.SeriesSolver,
        t_eval=times,
        summation="pade",
        order=12,
        rtol=0,
        # Every wavelet has unit norm, so one bound for all limits the relative L2 error.
        atol=tolerance * np.sqrt(np.mean(start**2)),
    )
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution.y.T, solution.nfev


def significant(coefficients: np.ndarray) -> np.ndarray:
    """Marks the coefficients above the threshold, which is relative to the largest."""
    return np.abs(coefficients) > THRESHOLD * np.abs(coefficients).max()


def strong_vortices(basis: fr.wavelets.CurlBasis, state: np.ndarray) -> int:
    """The number of patches, away from the walls, where the vorticity exceeds half its peak."""
    vorticity = basis.vorticity(state, np.mgrid[0.1:0.9:100j, 0.1:0.9:100j])
    return ndimage.label(vorticity > vorticity.max() / 2)[1]


def draw(basis: fr.wavelets.CurlBasis, times: np.ndarray, states: np.ndarray) -> plt.Figure:
    """The vorticity at each time."""
    figure, panels = plt.subplots(1, len(times), figsize=(11, 2.9), layout="constrained")
    x = np.mgrid[0:1:257j, 0:1:257j]
    for axes, time, state in zip(panels, times, states, strict=True):
        vorticity = basis.vorticity(state, x)
        peak = vorticity[25:-25, 25:-25].max()
        filled = axes.contourf(
            *x, vorticity / peak, np.linspace(-1, 1, 22), cmap="RdBu_r", extend="both"
        )
        axes.set(aspect="equal", xticks=[], yticks=[], title=f"t = {time:g}, peak {peak:.2f}")
    figure.colorbar(filled, ax=panels, ticks=[-1, 0, 1], label="vorticity / peak")
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--end", type=float, default=40)
    parser.add_argument("--picture", type=Path, default=Path("output/wavelet_vortex_merger.png"))
    options = parser.parse_args(arguments)
    options.picture.parent.mkdir(parents=True, exist_ok=True)
    basis, times = fr.wavelets.CurlBasis(options.cells), options.end * np.array([0, 0.25, 0.5, 1])
    states, _ = run(basis, times)
    for time, state in zip(times, states, strict=True):
        print(
            f"t = {time:g}: strong vortices {strong_vortices(basis, state)}, "
            f"{significant(state).mean():.1%} of coefficients above {THRESHOLD:g} of the largest"
        )
    draw(basis, times, states).savefig(options.picture)
    print(f"Picture: {options.picture}")


if __name__ == "__main__":
    main()
