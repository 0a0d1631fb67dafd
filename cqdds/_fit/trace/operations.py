"""The universal functions of NumPy and SciPy that compile, in the tape's operations.

Each formula keeps its relative accuracy over the whole range of doubles, and so does its
derivative. That is why some are longer than their textbook forms.
"""

import math
from collections.abc import Callable
from functools import partial

from cqdds._fit.trace.graph import Node

# A power with a whole exponent up to this size is computed by multiplication.
_MAX_MULTIPLIED_POWER = 8
# Beyond this |x|, e^(-2 |x|) is negligible beside 1.
_NEGLIGIBLE_EXPONENT = 20.0
# Beyond this |x|, 1 is negligible beside x².
_NEGLIGIBLE_ONE = 1e9


def _power(base: Node, exponent: Node) -> Node:
    n = exponent.number
    if n == 2:
        return base * base
    if n == 0.5:
        return base.apply("sqrt")
    if n is None or not n.is_integer() or abs(n) > _MAX_MULTIPLIED_POWER:
        return base.apply("power", exponent)
    if n < 0:
        base = 1.0 / base
    result = base.graph.constant(1.0)
    for bit in f"{int(abs(n)):b}":
        result = result * result * base if bit == "1" else result * result
    return result


def _with_sign_of(x: Node, size: Node) -> Node:
    """An odd function from its value at |x|. Unlike copysign, it has a slope at 0."""
    return size * x.graph.apply("copysign", 1.0, x)


def _tanh(x: Node) -> Node:
    """With e = e^(-2 |x|), -(e - 1) / (2 + (e - 1)). Its slope, too, decays with e."""
    less_one = (-2.0 * abs(x)).apply("expm1")
    return _with_sign_of(x, -less_one / (2.0 + less_one))


def _large_cosh(x: Node) -> Node:
    """e^|x| / 2, which overflows only if the result does."""
    half_root = 0.5 * (0.5 * abs(x)).apply("exp")
    return 2.0 * (half_root * half_root)


def _sinh(x: Node) -> Node:
    small = 0.5 * (x.apply("expm1") - (-x).apply("expm1"))
    return (abs(x) < _NEGLIGIBLE_EXPONENT).where(small, _with_sign_of(x, _large_cosh(x)))


def _cosh(x: Node) -> Node:
    half_sinh = _sinh(0.5 * x)
    small = 1.0 + 2.0 * (half_sinh * half_sinh)
    return (abs(x) < _NEGLIGIBLE_EXPONENT).where(small, _large_cosh(x))


def _arcsinh(x: Node) -> Node:
    size, square = abs(x), x * x
    small = (size + square / (1.0 + (1.0 + square).apply("sqrt"))).apply("log1p")
    large = size.apply("log") + math.log(2)
    return _with_sign_of(x, (size < _NEGLIGIBLE_ONE).where(small, large))


def _erf(x: Node) -> Node:
    tail = _with_sign_of(x, 1.0 - abs(x).apply("erfc"))
    return (abs(x) < 1.0).where(x.apply("small_erf"), tail)


def _expit(x: Node) -> Node:
    decay = (-abs(x)).apply("exp")
    is_negative = x.graph.apply("copysign", 1.0, x) < 0.0
    return is_negative.where(decay / (1.0 + decay), 1.0 / (1.0 + decay))


def _hypot(x: Node, y: Node) -> Node:
    larger, smaller = abs(x).apply("maximum", abs(y)), abs(x).apply("minimum", abs(y))
    ratio = smaller / larger
    # The ratio is NaN for two zeros or two infinities, and the sum is then right.
    return _is_nan(ratio).where(
        larger + smaller, larger * (1.0 + ratio * ratio).apply("sqrt")
    )


def _is_nan(x: Node) -> Node:
    return x.apply("equal", x).is_zero()


def _sign(x: Node) -> Node:
    return _is_nan(x).where(math.nan, (x > 0.0) - (x < 0.0))


def _heaviside(x: Node, at_zero: Node) -> Node:
    return _is_nan(x).where(math.nan, x.is_zero().where(at_zero, x > 0.0))


def _either(x: Node, y: Node) -> Node:
    return x.is_nonzero().apply("maximum", y.is_nonzero())


def _both(x: Node, y: Node) -> Node:
    return x.is_nonzero() * y.is_nonzero()


def _primitive(operation: str, first: Node, *others: Node) -> Node:
    return first.apply(operation, *others)


_PRIMITIVES = (
    *("add", "subtract", "multiply", "divide", "sqrt", "copysign", "maximum", "minimum"),
    *("less", "less_equal", "equal", "exp", "expm1", "log", "log1p", "sin", "cos"),
    *("arctan", "erfc"),
)

# By the name of each function.
FORMULAS: dict[str, Callable[..., Node]] = {
    **{name: partial(_primitive, name) for name in _PRIMITIVES},
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "negative": lambda x: -x,
    "absolute": abs,
    "fabs": abs,
    "sign": _sign,
    "heaviside": _heaviside,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "power": _power,
    "float_power": _power,
    "hypot": _hypot,
    "exp2": lambda x: x.graph.apply("power", 2.0, x),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "arcsinh": _arcsinh,
    "erf": _erf,
    "ndtr": lambda x: 0.5 * (x * -math.sqrt(0.5)).apply("erfc"),
    "expit": _expit,
    "clip": lambda x, low, high: x.apply("maximum", low).apply("minimum", high),
    "greater": lambda x, y: x > y,
    "greater_equal": lambda x, y: x >= y,
    "not_equal": lambda x, y: x.apply("equal", y).is_zero(),
    "isnan": _is_nan,
    "isinf": lambda x: abs(x).apply("equal", math.inf),
    "isfinite": lambda x: abs(x) < math.inf,
    "logical_not": Node.is_zero,
    "logical_and": _both,
    "logical_or": _either,
}

# What functions mean if their operands and results are all truth values.
LOGICAL_FORMULAS: dict[str, Callable[..., Node]] = {
    "add": _either,
    "bitwise_or": _either,
    "bitwise_and": _both,
    "bitwise_xor": FORMULAS["not_equal"],
    "invert": Node.is_zero,
}
