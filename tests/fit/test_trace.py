"""What can be traced, what cannot, and that a tracer does no harm."""

import copy
import functools
import math
import pickle

import numpy as np
import pytest
from scipy import special
from test_tape import compiled

from cqdds._fit.trace.graph import NotCompilable
from cqdds._fit.trace.model import CompiledModel

X = np.linspace(0.5, 4, 12)
START, ELSEWHERE = np.array([1.3, 0.6]), np.array([2.1, 0.9])


def accumulating(x, a, b):
    total = np.zeros_like(x)
    for k in range(3):
        total += a * np.exp(-k * b * x)
    total *= b
    return total


def aliased(x, a, b):
    y = alias = a * x
    y += b
    a *= 2
    return alias + a


def assigning(x, a, b):
    y = a * x
    y[x > 3] = b
    y[y < 1] = 0
    y[0] = 7
    return y


def typed(x, a, b):
    is_plain = isinstance(a, float) and np.isscalar(b) and isinstance(a * x, np.ndarray)
    return copy.deepcopy(a) * x + b if is_plain and np.ndim(a) == 0 else 0 * x


@pytest.mark.parametrize(
    "model",
    [
        *(accumulating, aliased, assigning, typed),
        lambda x, a, b: a * np.exp(-(x**2) / max(1e-15, 2 * b**2)),
        lambda x, a, b: a * x if 0 < b < 1 and np.all(a) else b,
        lambda x, a, b: a + b,
        lambda x, a, b: np.cumsum(x) * a + special.gamma(x) * b,
        lambda x, a, b: a * ((x > b) + (x > a)) + 2 * ((x > a) & ~(x > 3 * b)),
        lambda x, a, b: np.diff(special.ndtr((np.r_[0, x] - a) / b)),
        lambda x, a, b: np.hypot(x[:3, None] - a, x[:4] - b).T.ravel()[::-1],
        lambda x, a, b: (a * x - (a * x)[3] + np.ones_like(b * x)).clip(b, 3)[:, None],
        lambda x, a, b: sum(p * x**k for k, p in enumerate([a, b])) * [1, 2, 3][1],
    ],
)
def test_the_tape_is_the_model_at_other_parameters(model):
    traced = pickle.loads(pickle.dumps(compiled(model, X, START)))
    [[values]], [is_valid] = traced.tape().evaluate(ELSEWHERE[None])
    assert is_valid
    assert values == pytest.approx(np.ravel(model(X, *ELSEWHERE)) + 0 * X, rel=1e-13)


def test_a_branch_is_guarded():
    tape = compiled(lambda x, a, b: a * x if b > 0 else x, X, START).tape()
    values, is_valid = tape.evaluate(np.array([[2, 1], [2, -1], [2, 0], [2, np.nan]]))
    assert is_valid.tolist() == [True, False, False, False]
    assert np.isnan(values[1:]).all()


NOISE, COUNTS, BUFFER = np.random.default_rng(0), iter(range(10**6)), np.empty(len(X))


def catching(x, a, b):
    try:
        return math.exp(a) * x
    except BaseException:
        return b * x


def stale(x, a, b):
    y = alias = np.zeros_like(x)
    y += a * x
    return y + b * np.exp(alias)


def buffered(x, a, b):
    np.multiply(a, x, out=BUFFER)
    return BUFFER + b


def shifting(x, a, b):
    x -= 1
    return a * x + b


@functools.cache
def cached(a):
    return a * X


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (catching, "conversion to float"),
        (lambda x, a, b: np.asarray(a) * x, "conversion to an array"),
        (lambda x, a, b: np.polyval([a, b], x), "conversion to"),
        (lambda x, a, b: special.gamma(a) * x, "function gamma"),
        (lambda x, a, b: np.convolve(a * x, [1, 2], "same"), "numpy.convolve"),
        (lambda x, a, b: x / (a + x).sum(), "numpy.sum"),
        (lambda x, a, b: x / (a + x).mean(), r"attribute \.mean"),
        (lambda x, a, b: np.add.accumulate(a * x), "add.accumulate"),
        (lambda x, a, b: x % a, "remainder"),
        (lambda x, a, b: abs(a + 1j * x), "complex"),
        (lambda x, a, b: (a * x).astype(np.float32), "astype"),
        (lambda x, a, b: np.ma.array(x) * a, "MaskedArray|conversion|attribute"),
        (lambda x, a, b: x * len(x[x > a]), "conversion to an"),
        (lambda x, a, b: x * float(f"{a:.2f}"), "text"),
        (lambda x, a, b: cached(a), "cache"),
        (lambda x, a, b: a * x + NOISE.normal(0, 1e-13), "random numbers"),
        (lambda x, a, b: a * x + next(COUNTS), "state"),
        (stale, "state"),
        (buffered, "state"),
        (shifting, "change to x"),
        (lambda x, a, b: a * x if type(a) is np.float64 else b * x, "disagrees"),
        (lambda x, a, b: x.slip, "AttributeError"),
        (lambda x, a, b: a * x[1:], r"shape \(11,\)"),
        (lambda x, a, b: sum(a * k for k in range(3000)), "5,000 operations"),
    ],
)
def test_an_obstacle_is_named(model, words):
    x = X.copy()
    with pytest.raises(NotCompilable, match=words):
        compiled(model, x, START)
    assert (x == X).all()


def test_a_tracer_that_escapes_behaves_as_its_number():
    log = []

    def model(x, a, b):
        log.append((a, b * x))
        return a * x + b

    compiled(model, X, START)
    a, curve = log[0]
    number = float(a)
    assert number == pytest.approx(START[0], rel=1e-3)
    assert [type(each) for each in (a + 1, -a, np.exp(a), 2**a)] == [np.float64] * 4
    assert (f"{a:.2f}", round(a), hash(a), a == number) == ("1.30", 1, hash(number), True)
    assert (math.exp(a), max(a, 0), a.item()) == (math.exp(number), number, number)
    assert type(pickle.loads(pickle.dumps(a))) is np.float64
    assert np.array([each for each, _ in log]).dtype == float
    assert np.mean(curve) == curve.mean() == pytest.approx(START[1] * X.mean(), rel=1e-3)
    # In a later trace it is a constant.
    tape = compiled(lambda x, c: a * c * x, X, [1.0]).tape()
    assert tape.evaluate(np.array([[2.0]]))[0][0, 0] == pytest.approx(2 * number * X)


def test_the_model_is_called_only_within_the_bounds():
    log = []
    low, high = np.array([1.3, 0, 5]), np.array([1.30001, 0.6, 5])
    point = np.array([*START, 5])
    model = CompiledModel(lambda x, *p: log.append(p) or x, X, X.shape, point, low, high)
    assert model.free == [0, 1]
    assert ((low <= np.array(log)) & (np.array(log) <= high)).all()


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda x, a, b, c: a * np.exp(-b * x) + c, [True, False, True]),
        (lambda x, a, b, c: a * b * x + c * c, [True, False, False]),
        (lambda x, a, b, c: np.where(x > a, b, c + a), [False, True, True]),
        (lambda x, a, b, c: abs(a) + np.maximum(b, x) + c / x, [False, False, True]),
    ],
)
def test_linear_parameters(model, expected):
    assert compiled(model, X, [1, 2, 3]).is_linear == expected


def test_an_x_for_each_curve_and_points_that_are_left_out():
    def plane(x, a, b):
        u, v = x
        return a * u + b * v**2 + x[1]

    model = compiled(plane, np.array([X, -X]), START, is_x_input=True)
    x = NOISE.normal(size=(1, 2, len(X)))
    assert (model.tape().evaluate(ELSEWHERE[None], x)[0] == plane(x[0], *ELSEWHERE)).all()
    with pytest.raises(NotCompilable, match="indexing of an x"):
        compiled(lambda x, a, b: a * (x - x[0]), X, START, is_x_input=True)
    tape = compiled(lambda x, a, b: a * x + b, X, START, kept=X > 2).tape()
    assert (tape.evaluate(START[None])[0] == START[0] * X[X > 2] + START[1]).all()
