import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import fe_resum as fr


def load(name):
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "demos" / f"{name}.py"))


summations, gallery, lines = map(load, ["ode_summations", "ode_gallery", "ode_heat_burgers"])


@pytest.fixture
def axes():
    return Figure().add_subplot()


def test_eulers_series(axes):
    errors = summations.euler(axes)
    assert errors["taylor"] > 1e20
    assert max(errors["borel"], errors["meijer"]) < 1e-12  # the thesis has 5.9e-3 for Meijer-G


def test_decay(axes):
    # The paper counts 6 and 2 continuation points between the steps.
    assert summations.decay(axes) == {"taylor": 7, "pade": 1, "borel": 3, "factorial": 1}


def test_rotation(axes):
    steps = summations.rotation(axes)
    assert max(steps["taylor"], steps["pade"], steps["factorial"]) <= 9  # as in the paper
    assert steps["borel"] <= 16


@pytest.mark.parametrize(
    ("summation", "published"), [("taylor", 36), (fr.Borel(points=8), 33), ("factorial", 99)]
)
def test_van_der_pol_takes_no_more_steps_than_in_the_thesis(summation, published):
    options = {"criterion": "residual", "order": 15, "rtol": 0, "atol": 1e-4}
    solution = gallery.solve(gallery.oscillator(2), 10, [1, 0], summation=summation, **options)
    reference = gallery.solve(gallery.oscillator(2), 10, [1, 0], method="DOP853")
    assert len(solution.t) - 1 <= published
    assert solution.y == pytest.approx(reference.sol(solution.t), abs=1e-3)


@pytest.mark.parametrize(
    ("case", "summation", "steps", "error"),
    [
        ("van_der_pol", "taylor", 120, 1e-9),
        ("van_der_pol", "borel", 120, 1e-8),
        ("forced_van_der_pol", "taylor", 230, 1e-7),
        ("forced_van_der_pol", "factorial", 230, 1e-7),
        ("lorenz", "taylor", 190, 1e-6),
        ("lorenz", "pade", 140, 5e-6),
        ("combustion", "taylor", 1250, 1e-7),
        ("combustion", "pade", 100, 1e-7),
    ],
)
def test_against_a_reference(axes, case, summation, steps, error):
    results = getattr(gallery, case)(axes, summation)
    assert results["steps"] <= steps
    assert results["error"] < error


@pytest.mark.slow
def test_stiff_van_der_pol(axes):
    results = gallery.stiff_van_der_pol(axes, "taylor")
    assert 807.38 < results["jump time"] < 807.385  # the thesis' Figure 2.11
    assert results["error"] < 1e-8


def test_hardening_spring(axes):
    results = gallery.hardening_spring(axes, "taylor")
    assert results["period"] == pytest.approx(0.15153, abs=5e-6)
    assert results["error"] < 1e-7


def test_pendulums(axes):
    # The periods are complete elliptic integrals.
    swinging = gallery.swinging_pendulum(axes, "taylor")["period"]
    assert swinging == pytest.approx(33.72102056485366, abs=1e-7)
    assert gallery.rotating_pendulum(axes, "taylor")["period"] == pytest.approx(
        33.72100848652, abs=1e-7
    )


@pytest.mark.parametrize("equation", ["heat", "Burgers"])
@pytest.mark.parametrize("start", lines.STARTS)
def test_steps_in_one_dimension(equation, start):
    coarse, fine = lines.Line(equation, start, 16), lines.Line(equation, start, 64)
    lengths, state = coarse.run("borel", 10)
    span = 0, lengths.sum()
    exact = solve_ivp(coarse.rate, span, coarse.initial[1:-1], "LSODA", rtol=1e-10, atol=1e-12)
    assert state == pytest.approx(exact.y[:, -1], rel=1e-4)

    # The Taylor polynomials of exp are stable to -5.07 and -8.82, and explicit Euler to -2.
    assert fine.gain("taylor", 10) == pytest.approx(5.07 / 2, rel=0.03)
    assert fine.gain("taylor", 20) == pytest.approx(8.82 / 2, rel=0.03)
    borel = fine.gain("borel", 10)
    assert borel > 5
    assert np.median(lengths) / coarse.euler_step == pytest.approx(borel, rel=0.25)
    assert fine.gain("borel", 20) > 2 * borel
    assert fine.gain("pade", 20) > 35


def test_borel_steps_on_the_heat_equation_are_those_of_the_paper():
    lengths, _ = lines.Line("heat", "sin x", 16).run(fr.Borel(points=32), 20, residual=1e-2)
    assert [lengths[0], np.median(lengths)] == pytest.approx([1.8, 0.19], rel=0.25)


@pytest.mark.parametrize(
    ("demo", "arguments"),
    [
        (summations, []),
        (gallery, ["--only", "lorenz"]),
        (lines, ["--orders", "5", "--points", "8"]),
    ],
)
def test_command_line(demo, arguments, tmp_path, capsys):
    with pytest.raises(SystemExit):
        demo.main(["--help"])
    assert "--picture" in capsys.readouterr().out
    demo.main([*arguments, "--picture", str(tmp_path / "picture.png")])
    assert (tmp_path / "picture.png").stat().st_size > 5000
