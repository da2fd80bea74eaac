import numpy as np
import pytest
import ufl
from numpy.polynomial import Polynomial
from problems import Uniform

from fe_resum.methods.bdf.history import DIFFERENCING, History
from fe_resum.methods.bdf.newton import Newton
from fe_resum.methods.bdf.step_size import AIM, Errors, StepSize
from fe_resum.systems.implicit import FormEquations

ORDERS = [1, 2, 3, 4, 5]


def history_of(function, time, step, order):
    values = np.array([function(time - j * step) for j in range(order + 1)])
    return History(time, step, order, DIFFERENCING[: order + 1, : order + 1] @ values)


@pytest.mark.parametrize("order", ORDERS)
def test_each_formula_converges_at_its_order(order):
    """On u' = -u^2 cos t, whose solution is 1 / (2 + sin t)."""
    problem = Uniform(0.5)
    system = problem.stepper(-(problem.u**2) * ufl.cos(problem.t), rtol=1e-13)._system
    equations = FormEquations(system)

    def exact(time):
        return np.full(len(problem.u.x.array), 1 / (2 + np.sin(time)))

    def error(steps):
        history, newton = history_of(exact, 0.0, 1 / steps, order), Newton(equations)
        tolerance = equations.tolerance(exact(0.0)).scaled(1e13 * history.step ** (order + 1))
        for n in range(1, steps + 1):
            sizes = equations.sizes(history.differences[0])
            correction, _ = newton.corrected(
                history, n / steps, tolerance.scaled(100), sizes, wary=True, rough=True
            )
            history = history.advanced(n / steps, correction)
        return np.abs(history(1.0) - exact(1.0)).max()

    assert np.log2(error(40) / error(80)) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("seed", range(20))
def test_a_history_is_the_same_polynomial_however_it_is_sampled(seed):
    random = np.random.default_rng(seed)
    order = random.choice(ORDERS)
    truth = Polynomial(random.normal(size=order + 1))
    history = history_of(lambda t: np.array([truth(t)]), 1.0, random.uniform(0.05, 0.3), order)
    assert history.predicted()[:, 0] == pytest.approx(
        [truth(1 + history.step), truth.deriv()(1 + history.step)], abs=1e-9
    )
    moved = history.resampled(random.uniform(0.05, 0.5), order)
    moved = moved.advanced(moved.time + moved.step, np.zeros(1))
    for derivative in range(3):
        assert moved(0.97, derivative)[0] == pytest.approx(truth.deriv(derivative)(0.97), abs=1e-8)


def test_a_low_order_leaps_a_small_transient_that_holds_the_high_ones():
    """From order 2 on, the transient causes a thousandth of the allowed error."""
    size, errors = StepSize(), Errors(1e-3, 1e-3, 1e-3, (1e-1, 1e-3, 1e-3))
    choices = [size.after_step(5, errors, 1.0, 1e6, np.inf) for _ in range(6)]
    assert choices[-1] == (2, pytest.approx((AIM / 1e-3) ** (1 / 3)))
