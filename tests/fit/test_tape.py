"""The tape's values and derivatives, against mpmath and NumPy."""

import hashlib

import curves
import mpmath
import numpy as np
import pytest
from helpers import TESTS, run_python
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import cqdds
from cqdds import _core
from cqdds._core.tape import PowerScreen
from cqdds._fit.trace.model import CompiledModel

EPSILON, TINY, HUGE = np.finfo(float).eps, np.finfo(float).tiny, np.finfo(float).max
EDGES = np.array(
    [0, 5e-324, 1e-310, TINY, 1e-200, 1e-17, 0.5, 1, 2, 3, 27, 709.7, 710.4, 745]
)
EDGES = np.r_[EDGES, 1 - EPSILON / 2, 1 + EPSILON, 2**52 + 1, 2**53, 1e200, HUGE, np.inf]
EDGES = np.r_[EDGES, -EDGES, np.nan]


def compiled(function, x, point, **keywords):
    point = np.array(point, float)
    bound = np.full(len(point), np.inf)
    return CompiledModel(function, x, x.shape[-1:], point, -bound, bound, **keywords)


def on_tape(function, *arguments):
    """The function at each of the arguments, and its derivative by each."""
    count, shape = len(arguments), (len(arguments), len(arguments[0]))
    # Subtracting a parameter of 0 leaves every argument as it is, even -0.0.
    model = compiled(
        lambda x, *shifts: function(*(row - s for row, s in zip(x, shifts, strict=True))),
        np.ones(shape),
        np.zeros(count),
        is_x_input=True,
    )
    outputs = model.tape(True).evaluate(np.zeros((1, count)), np.array([arguments]))[0][0]
    return outputs[0], -outputs[1:]


def spread(low, high, is_signed=True):
    """Magnitudes over the whole range, and more of them near 1 and near the top."""
    rng = np.random.default_rng(0)
    sizes = np.r_[
        np.exp(rng.uniform(np.log(low), np.log(high), 50)),
        rng.uniform(low, min(high, 4), 50),
        rng.uniform(0.5, 1, 10) * high,
    ]
    return sizes * rng.choice([-1, 1], len(sizes)) if is_signed else sizes


def ulps(found, exact):
    """The largest error, in units of the last place."""
    pairs = [(f, e) for f, e in zip(found, exact, strict=True) if abs(e) < HUGE]
    return (
        max(float(abs(mpmath.mpf(f) - e) / max(abs(e), TINY)) for f, e in pairs) / EPSILON
    )


def gaussian(x):
    return 2 / mpmath.sqrt(mpmath.pi) * mpmath.exp(-x * x)


WHOLE, POSITIVE = spread(1e-300, 1e300), spread(1e-300, 1e308, False)
ANGLES = np.r_[spread(1e-300, 1e14), np.pi / 2 * np.arange(1, 9), 355, 103993]
MP = mpmath
# Each function with its exact value and derivative, and the arguments to try.
FUNCTIONS = {
    np.exp: (MP.exp, MP.exp, np.r_[spread(1e-300, 709), -744, 709.7]),
    np.exp2: (lambda x: 2**x, lambda x: 2**x * MP.log(2), spread(1e-300, 1023)),
    np.expm1: (MP.expm1, MP.exp, np.r_[spread(1e-300, 709), 709.7]),
    np.log: (MP.log, lambda x: 1 / x, np.r_[POSITIVE, 1 + spread(1e-15, 0.5), 1e-320]),
    np.log2: (lambda x: MP.log(x, 2), lambda x: 1 / x / MP.log(2), POSITIVE),
    np.log10: (MP.log10, lambda x: 1 / x / MP.log(10), POSITIVE),
    np.log1p: (MP.log1p, lambda x: 1 / (1 + x), np.r_[POSITIVE, spread(1e-20, 1)]),
    np.sqrt: (MP.sqrt, lambda x: 0.5 / MP.sqrt(x), POSITIVE),
    np.reciprocal: (lambda x: 1 / x, lambda x: -(x**-2), spread(1e-150, 1e150)),
    np.square: (lambda x: x * x, lambda x: 2 * x, spread(1e-150, 1e150)),
    np.absolute: (abs, MP.sign, WHOLE),
    np.sin: (MP.sin, MP.cos, ANGLES),
    np.cos: (MP.cos, lambda x: -MP.sin(x), ANGLES),
    np.tan: (MP.tan, lambda x: MP.sec(x) ** 2, ANGLES),
    np.arctan: (MP.atan, lambda x: 1 / (1 + x * x), spread(1e-300, 1e150)),
    np.sinh: (MP.sinh, MP.cosh, np.r_[spread(1e-300, 709), 710.4]),
    np.cosh: (MP.cosh, MP.sinh, np.r_[spread(1e-300, 709), 710.4]),
    np.tanh: (MP.tanh, lambda x: MP.sech(x) ** 2, spread(1e-300, 350)),
    np.arcsinh: (MP.asinh, lambda x: 1 / MP.sqrt(1 + x * x), WHOLE),
    special.erf: (MP.erf, gaussian, spread(1e-300, 27)),
    special.erfc: (MP.erfc, lambda x: -gaussian(x), spread(1e-300, 27)),
    special.expit: (MP.sigmoid, lambda x: MP.sech(x / 2) ** 2 / 4, spread(1e-300, 700)),
}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_values_and_derivatives_agree_with_mpmath(function):
    value, slope, x = FUNCTIONS[function]
    values, [slopes] = on_tape(function, x)
    with mpmath.workdps(40):
        exact = list(map(mpmath.mpf, x))
        assert ulps(values, map(value, exact)) < 4
        # The slope of erf has the rounding of x², which the exponential amplifies.
        limit = 400 if function in (special.erf, special.erfc) else 6
        assert ulps(slopes, map(slope, exact)) < limit


def test_powers_agree_with_mpmath_up_to_overflow():
    bases = np.r_[spread(1e-300, 1e300, False), 1 + spread(1e-15, 0.4)]
    exponents = np.random.default_rng(1).uniform(-700, 700, len(bases)) / np.log(bases)
    values, (by_base, by_exponent) = on_tape(np.power, bases, exponents)
    with mpmath.workdps(40):
        x, y = (np.array(list(map(mpmath.mpf, each))) for each in (bases, exponents))
        assert ulps(values, x**y) < 16
        assert ulps(by_exponent, x**y * list(map(mpmath.log, x))) < 16
        is_normal = (abs(by_base) > 1e-280) & (abs(by_base) < 1e280)
        assert ulps(by_base[is_normal], (y * x ** (y - 1))[is_normal]) < 16


def assert_same(found, expected):
    assert (np.isnan(found) == np.isnan(expected)).all()
    found, expected = (
        np.asarray(a, float)[~np.isnan(expected)] for a in (found, expected)
    )
    assert found == pytest.approx(expected, rel=16 * EPSILON, abs=1e-308)


OTHERS = [
    np.sign,
    np.negative,
    np.isnan,
    np.isinf,
    np.isfinite,
    np.logical_not,
    np.radians,
]


@pytest.mark.parametrize("function", [*FUNCTIONS, *OTHERS], ids=lambda f: f.__name__)
def test_edges_are_as_in_numpy(function):
    with np.errstate(all="ignore"):
        expected = np.array(function(EDGES), float)
    if function in (np.sin, np.cos, np.tan):
        expected[abs(EDGES) > 1e14] = np.nan  # which leads to a plain call
    assert_same(on_tape(function, EDGES)[0], expected)


@pytest.mark.parametrize(
    "name",
    [
        *("add", "subtract", "multiply", "divide", "power", "hypot", "copysign"),
        *("maximum", "minimum", "heaviside", "less", "less_equal", "greater"),
        *("greater_equal", "equal", "not_equal", "logical_and", "logical_or"),
    ],
)
def test_edges_of_two_arguments_are_as_in_numpy(name):
    a, b = (each.ravel() for each in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        expected = np.array(getattr(np, name)(a, b), float)
    if name == "hypot":
        expected[np.isnan(a) | np.isnan(b)] = np.nan  # even beside infinity
    assert_same(on_tape(getattr(np, name), a, b)[0], expected)


@pytest.mark.parametrize("exponent", [*range(-9, 10), 0.5, -0.5, 1.5])
def test_constant_powers(exponent):
    x = np.r_[spread(1e-20, 1e20, isinstance(exponent, int)), 0.0, np.inf, np.nan]
    values, [slopes] = on_tape(lambda x: x**exponent, x)
    with np.errstate(all="ignore"):
        assert_same(values, x**exponent)
    assert_same(slopes[:-3], exponent * x[:-3] ** (exponent - 1.0))


X = np.linspace(0, 4, 9)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b: a * x**b,
        lambda x, a, b: np.exp(-((x / a) ** b)),
        lambda x, a, b: np.sqrt(a * x * b),
        lambda x, a, b: np.where(x > a, np.sqrt(x - a), b),
        lambda x, a, b: np.where(x > 0, a * np.log(b * x), 0.0),
        lambda x, a, b: np.maximum(x - a, 0) ** b,
        lambda x, a, b: b * np.sqrt(np.clip(1 - (x / a) ** 2, 0, None)),
        lambda x, a, b: x * np.where(a > 5, np.sqrt(a - 5), b),
        lambda x, a, b: a * np.sinc(b * x),
    ],
)
def test_derivatives_are_finite_where_only_a_formula_is_singular(model):
    point = np.array([1.3, 0.6])
    _, *columns = compiled(model, X, point).tape(True).evaluate(point[None])[0][0]
    for column, step in zip(columns, 1e-6 * np.eye(2), strict=True):
        with np.errstate(all="ignore"):
            expected = (model(X, *point + step) - model(X, *point - step)) / 2e-6
        assert column == pytest.approx(expected, abs=1e-7)


def test_a_true_singularity_is_not_hidden():
    model = compiled(lambda x, a: np.sqrt(a) * np.sqrt(a) * x, X, [1.0])
    assert np.isnan(model.tape(True).evaluate(np.zeros((1, 1)))[0][0, 1, 1:]).all()


@pytest.mark.parametrize(
    "function", [abs, np.tanh, special.expit, special.erf, lambda a: np.maximum(0, a)]
)
def test_a_parameter_can_leave_zero(function):
    assert on_tape(function, np.zeros(1))[1] > 0.2


# Each is analytic, or chooses by real parts, so a complex step gives its derivative.
UNARY = [
    *(np.sin, np.cos, np.arctan, np.tanh, np.negative, np.square, np.arcsinh),
    *(lambda a: np.exp(np.sin(a)), lambda a: np.log(1 + a * a), lambda a: a**3 / 9),
    *(lambda a: np.sqrt(2 + a**2), lambda a: special.erf(a), lambda a: 1 - a),
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.maximum, np.minimum),
    *(lambda a, b: a / (1 + b * b), lambda a, b: (1 + a * a) ** np.cos(b)),
    lambda a, b: np.where(np.real(a) > 0.3, a * b, b),
    lambda a, b: b * (np.real(a) < 0.6),
]


def random_model(rng):
    """Later operations use any earlier results, so subexpressions are shared."""
    steps = []
    for count in range(5, 5 + rng.integers(1, 25)):
        functions, arity = (UNARY, 1) if rng.random() < 0.4 else (BINARY, 2)
        operands = [count - 1, rng.integers(count)][:arity][:: rng.choice([-1, 1])]
        if rng.random() < 0.3:
            operands = rng.integers(count, size=arity)
        steps.append((functions[rng.integers(len(functions))], operands))

    def model(x, a, b, c):
        results = [0.7, a, b, c, x]
        for function, operands in steps:
            results.append(function(*(results[k] for k in operands)))
        return results[-1] + results[len(results) // 2] + 0 * x

    return model


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.sampled_from([1, 7, 64, 130, 300]))
def test_random_expressions_agree_with_numpy(seed, size):
    rng = np.random.default_rng(seed)
    model, x = random_model(rng), rng.uniform(-2, 2, size)
    start, point = rng.uniform(-2, 2, (2, 3))
    traced = compiled(model, x, start, is_x_input=bool(seed % 2))
    inputs = x[None, None] if seed % 2 else None
    values, *columns = traced.tape(True).evaluate(point[None], inputs)[0][0]
    assert values == pytest.approx(model(x, *point), rel=1e-9, abs=1e-11)
    for column, step in zip(columns, 1e-30j * np.eye(3), strict=True):
        expected = model(x, *point + step).imag / 1e-30
        assert column == pytest.approx(expected, rel=1e-7, abs=1e-9)
    moves = np.where(traced.is_linear, rng.normal(size=3), 0)
    assert model(x, *point + moves) == pytest.approx(values + moves @ columns, 1e-7, 1e-9)


def digest():
    """Of the values and derivatives of every function, and of some whole fits."""
    x = np.r_[EDGES, WHOLE, ANGLES, spread(1e-3, 750)]
    results = [on_tape(function, x) for function in FUNCTIONS]
    results.append(on_tape(np.power, x, x[::-1]))
    fits = cqdds.fit_many(curves.peak, curves.X, curves.peaks(99)[0], start=curves.TRUTH)
    results.append((fits.chi2, curves.values_of(fits.errors)))
    numbers = np.concatenate([part.ravel() for pair in results for part in pair])
    return hashlib.sha1(np.where(np.isnan(numbers), np.nan, numbers)).hexdigest()


def test_every_instruction_set_gives_the_same_bits():
    if len(_core.AVAILABLE) == 1:
        pytest.skip("this processor has one instruction set")
    folders = [str(TESTS), str(TESTS / "fit")]
    code = (
        f"import sys; sys.path += {folders}; import test_tape; print(test_tape.digest())"
    )
    for name in set(_core.AVAILABLE) - {_core.INSTRUCTION_SET}:
        assert run_python(code, env={"CQDDS_SIMD": name}).strip() == digest()


@pytest.mark.parametrize("spacing", [1, 2])
def test_the_screen_finds_the_highest_bin_of_each_periodogram(spacing):
    rng = np.random.default_rng(0)
    cells = spacing * rng.integers(0, 30, 21)
    rows = rng.normal(size=(37, len(cells))) * 10.0 ** rng.uniform(-99, 99, (37, 1))
    rows[3], rows[20, 5] = 0, np.nan
    centred = rows - rows.mean(axis=1, keepdims=True)
    waves = np.exp(-2j * np.pi * np.outer(cells, np.arange(1, 41)) / 128)
    with np.errstate(invalid="ignore"):
        expected = abs(centred @ waves).max(axis=1) ** 2 / (centred**2).sum(axis=1)
    expected[[3, 20]] = np.inf
    assert PowerScreen(cells, 128, 40).highest_powers(rows) == pytest.approx(
        expected, 1e-12
    )
