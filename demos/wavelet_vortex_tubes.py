"""Two vortex tubes collide in a no-slip cube, on divergence-free wavelets.

The tubes are closed into rings, since a vortex cannot end on a no-slip wall. They are aimed at each
other at an angle, touch, and start to reconnect. The viscosity is that of Kadri-Harouna, Hamdouni
and Razafindralandy, who give no initial data.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_simpson, solve_ivp
from scipy.special import erfc

import fe_resum as fr

NU = 4.5473e-5
CIRCULATION, RADIUS, CORE, TILT = 0.03, 0.13, 0.06, np.radians(30)


def two_rings(x: np.ndarray) -> np.ndarray:
    """Two discs of impulse, whose divergence-free part is two rings with Gaussian cores."""
    u = np.zeros_like(x)
    for side in (-1, 1):
        heading = np.array([-side * np.sin(TILT), 0, np.cos(TILT)])
        offset = np.moveaxis(x, 0, -1) - (0.5 + side * 0.22, 0.5, 0.3)
        ahead = offset @ heading
        aside = np.linalg.norm(np.cross(offset, heading), axis=-1)
        disc = np.exp(-((ahead / CORE) ** 2)) * erfc((aside - RADIUS) / CORE)
        u += np.multiply.outer(heading, CIRCULATION / (2 * np.sqrt(np.pi) * CORE) * disc)
    return u


def run(
    basis: fr.wavelets.CurlBasis, end: float, *, tolerance: float = 1e-6
) -> tuple[np.ndarray, np.ndarray]:
    """Times, closer together while the wall layers form, and the coefficients at each."""
    start = basis.project(two_rings)
    solution = solve_ivp(
        fr.wavelets.navier_stokes(basis, nu=NU, points_per_cell=2),
        (0, end),
        start,
        method=fr.SeriesSolver,
        t_eval=end * np.linspace(0, 1, 81) ** 2,
        summation="pade",
        order=12,
        rtol=0,
        atol=tolerance * np.sqrt(np.mean(start**2)),
    )
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution.t, solution.y.T


def budget(basis: fr.wavelets.CurlBasis, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy and the dissipation rate of each state."""
    return np.array([(basis.energy(state), 2 * NU * basis.enstrophy(state)) for state in states]).T


def imbalance(times: np.ndarray, energy: np.ndarray, dissipation: np.ndarray) -> float:
    """The greatest gap between energy lost and energy dissipated, over the initial energy."""
    dissipated = cumulative_simpson(dissipation, x=times, initial=0)
    return np.abs(energy[0] - energy - dissipated).max() / energy[0]


def draw(basis: fr.wavelets.CurlBasis, times: np.ndarray, states: np.ndarray) -> plt.Figure:
    """The tubes seen from above, and the energy budget."""
    figure, panels = plt.subplot_mosaic("abcd;EEDD", figsize=(10, 5.4), layout="constrained")
    x = np.mgrid[0.04:0.96:72j, 0.04:0.96:72j, 0.1:0.9:40j]
    for name, fraction in zip("abcd", (0, 0.2, 0.5, 1), strict=True):
        sample = np.abs(times - fraction * times[-1]).argmin()
        strength = np.linalg.norm(basis.vorticity(states[sample], x), axis=0).max(axis=2)
        panels[name].contourf(*x[:2, :, :, 0], strength, 12, cmap="Blues")
        title = f"t = {times[sample]:.1f}, peak vorticity {strength.max():.2f}"
        panels[name].set(aspect="equal", xticks=[], yticks=[])
        panels[name].set_title(title, fontsize=10)
    energy, dissipation = budget(basis, states)
    panels["E"].plot(times, energy, "k")
    panels["D"].plot(times, dissipation, "k", label="dissipation")
    panels["D"].plot(times[2::3], -np.gradient(energy, times)[2::3], "r.", label="-dE/dt")
    panels["D"].legend()
    for name, label in (("E", "energy E"), ("D", "rate")):
        panels[name].set(xlabel="t", ylabel=label, ylim=(0, None))
        panels[name].ticklabel_format(axis="y", scilimits=(0, 0))
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--end", type=float, default=12)
    parser.add_argument("--picture", type=Path, default=Path("output/wavelet_vortex_tubes.png"))
    options = parser.parse_args(arguments)
    options.picture.parent.mkdir(parents=True, exist_ok=True)
    basis = fr.wavelets.CurlBasis(options.cells, dimension=3)
    times, states = run(basis, options.end)
    print(f"The energy budget closes to {imbalance(times, *budget(basis, states)):.1e}")
    draw(basis, times, states).savefig(options.picture)
    print(f"Picture: {options.picture}")


if __name__ == "__main__":
    main()
