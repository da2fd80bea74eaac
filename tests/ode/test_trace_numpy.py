"""Traced NumPy code has the values and derivatives of the plain code, or is refused."""

import math
import threading

import numpy as np
import pytest
from scipy import fft, linalg, sparse, special
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import fe_resum as fr
from fe_resum.jets.graph import ancestry
from fe_resum.ode.terms import SolutionSeries
from fe_resum.ode.tracing.trace import trace

N = 12
RANDOM = np.random.default_rng(1)
A, B, Q = RANDOM.normal(size=(N, N)), RANDOM.normal(size=(4, 4)), RANDOM.normal(size=(N, N, N))
X = np.linspace(-1, 1, N)
S = sparse.diags_array([1.0, -3.0, 2.0], offsets=[-1, 0, 1], shape=(N, N), format="csc")
OPERATOR = LinearOperator((N, N), matvec=splu(S).solve, rmatvec=splu(S.T.tocsc()).solve)


def grid(y):
    return y.reshape(3, 4)


def unpacked(t, y):
    a, b, *rest = y
    return [a * b, 2.0, *(t * value for value in rest)]


def filled_like(t, y):
    rate = np.empty_like(y)
    rate[0], rate[-1] = 1, y[0] * t
    rate[1:-1] = y[2:] * y[:-2]
    rate[::2] += y[1::2]
    rate *= y
    return rate


def filled_zeros(t, y):
    rate = np.zeros(N)
    for i in range(1, N):
        rate[i] += y[i] * y[i - 1]
    rate[0] = math.cos(rate[0])
    rate[2:5] -= np.sin(y[:3])
    return rate


def filled_matrix(t, y):
    matrix = np.ones((N, N))
    matrix[0, 1], matrix[3] = t, y
    return matrix @ y + np.full(N, t)


def through_views(t, y):
    rate = y.copy()
    view, copy = grid(rate).T[1:], rate[[0, 1]]
    view[0] *= view[1]
    copy[:] = 7
    rate[5] = 3
    return rate * view[0, 1]


def scalars_are_values(t, y):
    first = alias = y[0]
    alias += 1
    y[0] = 5
    return y * first + alias


def column_major_ravel(t, y):
    square = grid(y).T ** 2
    square.ravel()[0] = 9  # a copy, since the product keeps the order of its factor
    return square.ravel()


def converted_alias(t, y):
    rate = y * y
    np.asarray(rate, dtype=float)[0] = t
    return rate


def masked(t, y):
    rate = y.copy()
    rate[y < 0.1] = t
    rate[X > 0] *= 2
    return rate


def scattered(t, y):
    rate = np.zeros_like(y)
    np.add.at(rate, [0, 0, 3], y[:3] ** 2)
    np.multiply(rate, y, out=rate)
    return rate + np.bincount(np.arange(N) // 2, weights=y, minlength=N)


def zeros_inside_linear(t, y):
    def shifted_solve(u):
        loads = np.zeros(N)
        loads[1:] = u[:-1]
        return linalg.solve(A, loads, overwrite_b=True)

    return fr.linear(shifted_solve)(filled_zeros(t, y))


def attraction(t, y):
    offsets = y.reshape(4, 1, 3) - y.reshape(4, 3)
    distances = np.linalg.norm(offsets, axis=-1)
    np.fill_diagonal(distances, 1)
    return (offsets / distances[..., None] ** 3).sum(0).ravel()


def by_other_names(t, y, array=np.array, sin=np.sin):
    return sin(array([y[i] * y[i - 1] for i in range(N)])) + A @ array(y)


TRACEABLE = [
    unpacked,
    filled_like,
    filled_zeros,
    filled_matrix,
    through_views,
    scalars_are_values,
    column_major_ravel,
    converted_alias,
    masked,
    scattered,
    by_other_names,
    attraction,
    zeros_inside_linear,
    lambda t, y: np.linalg.solve(np.roll(3 * np.eye(N), 1, 0) + np.outer(X, y) / 9, y * y),
    lambda t, y: (np.linalg.inv([[0, 2 + y[0]], [y[1] - 3, t]]) @ y.reshape(2, 6)).ravel(),
    lambda t, y: y,
    lambda t, y: X,
    lambda t, y: 2,
    lambda t, y: t,
    lambda t, y: 0 * y,
    lambda t, y: np.sign(y),
    lambda t, y: (3 - y) / (2 + y * y) - X * t + (+y) ** 3 + 2**y + (2 + y) ** X + (2 + y) ** y,
    lambda t, y: y ** np.arange(N) + (y + 2) ** -1.5,
    lambda t, y: np.array([[y[0], 1], [t, y[1]]]).ravel().repeat(3) * np.asarray(y),
    lambda t, y: np.exp(np.array([1.0, *y[1:]], dtype=float)),
    lambda t, y: (grid(y)[:, :1] * y[:4] + grid(y)[::-1, [3, 0, 0, 1]]).flatten("F"),
    lambda t, y: special.erf(y) + special.erfc(t * y) + special.expit(y) + np.cbrt(y),
    lambda t, y: np.arctan2(y, y[::-1]) + np.hypot(y, t) + np.log10(2 + y) + np.logaddexp(y, t),
    lambda t, y: np.concatenate([[1.0], y[:5] * y[6:11], np.ones(2), y[-4:]]),
    lambda t, y: np.stack([y[:4], y[4:8] ** 2, X[:4]], axis=1).ravel(),
    lambda t, y: np.vstack([np.hstack([y[0], 1, y[1:5]]), y[6:] * t]).T.reshape(-1),
    lambda t, y: np.r_[0, y[1:-1] ** 2, t] + np.append(y[1:], 2) * np.insert(y[1:], 3, t),
    lambda t, y: np.block([[grid(y)[:, :3], np.ones((3, 1))]]).ravel(),
    lambda t, y: np.roll(grid(y), (1, -1), (0, 1)).ravel() * np.flip(y) + np.tile(y[:3], 4),
    lambda t, y: np.diff(np.pad(y, 1), 2) * np.pad(y[2:], 1, constant_values=(1.5, t)),
    lambda t, y: np.pad(y[4:], 2, "wrap") * np.pad(y[4:], 2, "reflect", reflect_type="odd"),
    lambda t, y: np.diff(grid(y), axis=0, prepend=1).ravel() * np.diff(y, append=y[:1]),
    lambda t, y: y.sum() * y.mean() + sum(y) + (grid(y) * grid(y).sum(0)).ravel() + np.prod(y),
    lambda t, y: (grid(y) - np.mean(grid(y) ** 2, axis=-1, keepdims=True)).ravel(),
    lambda t, y: y * np.dot(y, y) + y @ X + y.dot(A) + np.inner(A, y) + np.outer(y, y)[2],
    lambda t, y: np.cross(grid(y).T, grid(y * y).T).ravel() + np.tile(np.cross(y[:3], X[:3]), 4),
    lambda t, y: y / np.linalg.norm(y) + np.linalg.norm(y, 1) + np.linalg.norm(y, np.inf),
    lambda t, y: (grid(y) / np.linalg.norm(grid(y), axis=1)[:, None]).ravel(),
    lambda t, y: np.where((y > 0) & ~(X > 0.5) | (t < y), y * y, np.sqrt(abs(y))),
    lambda t, y: np.maximum(y, 0) + np.minimum(y * y, X) + np.clip(y, -0.2, 0.3) + y.clip(max=0),
    lambda t, y: ((y > 0) + (y > 0.2)) * y + (y < 0).astype(float) + np.heaviside(y, 0.5) * t,
    lambda t, y: y.max() * grid(y).min(axis=0).repeat(3) + np.sum(y > 0) * y + np.any(y > 9),
    lambda t, y: np.select([y < -0.3, y < 0.3], [y, y * y], t) + np.interp(y, X, X**2),
    lambda t, y: np.interp(t * t, [0, 0.5, 2], [1, 3, -1]) * np.polyval([1, 2, 3], y),
    lambda t, y: np.sin(X - t) * y + np.where(t > X, 1, y),
    lambda t, y: A @ y * (y @ A) + (grid(y) @ B).ravel() + (grid(y) @ grid(y).T @ grid(y)).ravel(),
    lambda t, y: S @ y * (y @ S) + S.dot(y) + sparse.coo_matrix(S) * y + S.tolil() @ list(y),
    lambda t, y: (S[:3, :3] @ grid(y) * (grid(y) @ S[:4, :4])).ravel(),
    lambda t, y: OPERATOR @ y * OPERATOR.matvec(y * y) + y @ OPERATOR + aslinearoperator(A)(y),
    lambda t, y: np.einsum("ijk,j,k->i", Q, y, y) + np.einsum("ij,j", A, y) + Q @ y @ y,
    lambda t, y: np.tensordot(grid(y), grid(y * y), axes=(0, 0))[1:].ravel(),
    lambda t, y: np.cumsum(y) * np.gradient(y, 0.1) + np.convolve(y, [1, 2, 3], "same"),
    lambda t, y: np.gradient(grid(y))[1].ravel() * np.linalg.solve(A, y),
    lambda t, y: fr.linear(lambda u: fft.irfft2(fft.rfft2(u) * 1j))(grid(y) ** 2).ravel(),
    lambda t, y: fr.linear(lambda u: fft.dct(u, overwrite_x=True))(np.outer(y, y))[3] * y,
    lambda t, y: fr.linear(np.sum)([y[0], t]) * y,
]


@pytest.mark.parametrize("function", TRACEABLE)
def test_terms_are_the_derivatives_of_the_plain_function(function):
    random = np.random.default_rng(2)
    found = trace(function, 0.0, random.uniform(-1, 1, N), 1.0)
    series = SolutionSeries(found.graph, found.time, found.state, found.rate, 3)
    series.update(found.constants.get)
    t, y = 0.37, random.uniform(-1, 1, N)  # other branches than were traced
    terms = series.terms(series(t, y), 1.0, 3)

    def along(s):
        point = np.polynomial.polynomial.polyval(s, terms)
        return np.broadcast_to(np.asarray(function(t + s, point), dtype=float), N)

    h = 1e-4 / max(1, abs(terms[1]).max())
    scale = 1 + abs(terms).max(axis=1)
    assert terms[1] == pytest.approx(along(0), abs=1e-12 * scale[1])
    assert 2 * terms[2] == pytest.approx((along(h) - along(-h)) / (2 * h), abs=1e-5 * scale[2])
    curvature = (along(h) - 2 * along(0) + along(-h)) / h**2
    assert 6 * terms[3] == pytest.approx(curvature, abs=1e-3 * scale[3])


BUFFER = np.zeros(N)
CALLS = iter(range(10**6))


def outside_buffer(t, y):
    BUFFER[0] = y[1]
    return BUFFER


def added_to_plain(t, y):
    rate = X.copy()
    rate[:] += np.where(y > 50, 1, 0)
    return rate


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda t, y: math.sin(t) * y, "np.sin, not math.sin"),
        (lambda t, y: [math.exp(value) for value in y], "np.sin, not math.sin"),
        (lambda t, y: y if y[0] > 0 else -y, "np.where"),
        (lambda t, y: y if t < 1 else -y, "np.where"),
        (lambda t, y: max(y[0], 0) * y, "np.maximum"),
        (lambda t, y: y[y > 0].sum() * y, "np.where"),
        (lambda t, y: X[int(t)] * y, "int()"),
        (lambda t, y: y % 1, "only on a"),
        (lambda t, y: np.sort(y), "`sort` has no series"),
        (lambda t, y: np.fft.irfft(np.fft.rfft(y)), "fe_resum.linear"),
        (lambda t, y: (1j * y).real, "real numbers"),
        (lambda t, y: y.astype(np.float32), "float64"),
        (lambda t, y: linalg.expm(np.diag(y)) @ y, "Cannot build"),
        (lambda t, y: splu(S).solve(y), "fe_resum.linear"),
        (lambda t, y: fr.linear(np.sin)(y), "is not one"),
        (lambda t, y: fr.linear(lambda u: u + 1e-3)(y), "is not one"),
        (lambda t, y: fr.linear(lambda u: u.clip(-100, 100))(y), "is not one"),
        (lambda t, y: fr.linear(lambda u: t * u)(y), "through its argument"),
        (lambda t, y: next(CALLS) * y, "depend on t and y alone"),
        (lambda t, y: y if isinstance(y, np.ndarray) else -y, "depend on t and y alone"),
        (outside_buffer, "np.zeros_like"),
        (added_to_plain, "np.zeros_like"),
    ],
)
def test_untraceable_code_is_refused_with_the_remedy(function, remedy):
    originals = np.array, np.zeros, LinearOperator.dot, sparse.csr_array.__matmul__
    with pytest.raises(fr.UnsupportedFormError, match=remedy):
        trace(function, 0.0, X + 0.1, 1.0)
    assert originals == (np.array, np.zeros, LinearOperator.dot, sparse.csr_array.__matmul__)


def test_a_refusal_quotes_the_line():
    with pytest.raises(fr.UnsupportedFormError, match=r"line \d+: BUFFER\[0\] = y\[1\]"):
        trace(outside_buffer, 0.0, X, 1.0)


def test_linear_is_an_ordinary_call_on_plain_arrays():
    assert fr.linear(np.cumsum)(X).tolist() == np.cumsum(X).tolist()
    with pytest.raises(fr.OptionError, match="function"):
        fr.linear(A)


def test_a_chain_of_indexing_is_one_gather():
    found = trace(lambda t, y: np.roll(grid(y[::-1]).T, 1)[::-1].ravel(), 0.0, X, 1.0)
    assert [node.operation for node in ancestry([found.rate])] == ["input", "gather"]


def test_other_threads_get_plain_arrays_during_a_trace():
    seen = []

    def function(t, y):
        thread = threading.Thread(target=lambda: seen.append(type(np.zeros(2))))
        thread.start()
        thread.join()
        return filled_zeros(t, y)

    trace(function, 0.0, X, 1.0)
    assert set(seen) == {np.ndarray}
