"""The arguments that all kinds of fit share: further keywords, and SciPy's forms."""

import reprlib
from collections.abc import Callable
from difflib import get_close_matches
from functools import partial
from numbers import Real
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._fit.parameters import arguments_of
from cqdds._fit.problems import Objective, Supplied
from cqdds._fit.residuals import transposed
from cqdds._fit.stage import Options
from cqdds._methods.rules import StopRules
from cqdds._problem import seeding
from cqdds._problem.bounds import as_pairs, as_starts

_SCIPY_METHODS = ("trf", "dogbox", "lm")
_RULES = ("maxiter", "maxtime", "target", "stall")
# These tune SciPy's solvers. They are accepted and not used.
HINTS = ("x_scale", "diff_step", "gtol")
_OTHER_HINTS = ("tr_solver", "tr_options", "epsfcn", "factor", "diag")
_KEYWORDS = frozenset(
    Objective._fields
    + Options._fields
    + _RULES
    + HINTS
    + _OTHER_HINTS
    + ("maxfev", "max_nfev", "seed", "jac", "jac_sparsity", "col_deriv", "f0", "noisy")
)
# What people may give to `fit` out of habit, and what it takes instead.
_OTHERWISE_NAMED = {"p0": "start", "x0": "start", "weights": "sigma, their inverse"}
# SciPy's default `ftol` and `xtol`, rounded up. Only a larger one shortens a descent.
_USUAL_TOLERANCE = 1.5e-8
_NO_RULES = StopRules()
_DEFAULTS = Objective._field_defaults | Options._field_defaults
_of_objective, _of_options = itemgetter(*Objective._fields), itemgetter(*Options._fields)


class Keywords(NamedTuple):
    """A fit's further keywords, sorted by what they control."""

    objective: Objective
    rules: StopRules
    options: Options
    supplied: Supplied


def check_names(
    face: Callable[..., Any], model: Callable[..., Any], keywords: dict[str, Any]
) -> None:
    """Refuse an unknown keyword in the name of `face`, the function that was called."""
    for name in (name for name in keywords if name not in _KEYWORDS):
        if name in ("args", "kwargs"):
            raise ValueError(
                f"{face.__name__} cannot take {name!r}: bind further arguments of the "
                "model with a lambda or functools.partial"
            )
        own = [argument.name for argument in arguments_of(face)[:-1]]
        is_models = any(argument.name == name for argument in arguments_of(model))
        binding = f"functools.partial(model, {name}=...)"
        if is_models:
            advice = f"To pass it to the model, fit {binding}"
            if "fixed" in own:
                advice += ". A parameter's value belongs in `start` or `fixed`"
        elif name in _OTHERWISE_NAMED and "start" in own:
            advice = f"In place of {name}, give {_OTHERWISE_NAMED[name]}"
        else:
            advice = f"If it is a setting of the model, fit {binding}"
            if close := get_close_matches(name, [*own, *_KEYWORDS], 1, cutoff=0.75):
                advice = f"Did you mean {close[0]!r}? {advice}"
        raise TypeError(
            f"{face.__name__}() got an unexpected keyword argument {name!r}. {advice}"
        )


def parse(keywords: dict[str, Any], size: int) -> Keywords:
    """Check the keywords of a fit of `size` parameters, and fill in the defaults."""
    get = keywords.get
    if get("f0") is not None:
        raise ValueError("a fit cannot take f0: it needs residuals, not just their cost")
    if get("noisy"):
        raise ValueError(
            "a fit cannot take noisy=True, which is for a function that differs between "
            "calls: give its cost to minimize. Noise in the data needs no option"
        )
    _check_hints(keywords, size)
    jac = get("jac")
    if not callable(jac):
        jac = None
    elif get("col_deriv"):
        jac = partial(transposed, jac)

    limits = _most_calls(keywords, size), *map(get, _RULES)
    rules = _NO_RULES if limits.count(None) == len(limits) else StopRules(*limits)

    given = _DEFAULTS | keywords
    given["rng"] = seeding.either(get("rng"), get("seed"))
    if given["method"] is None or given["method"] in _SCIPY_METHODS:
        given["method"] = "adaptive"
    for name in "ftol", "xtol":
        if given[name] is None or given[name] <= _USUAL_TOLERANCE:
            given[name] = 0.0
    verbose = given["verbose"]
    verbose = int(verbose) if isinstance(verbose, bool) else verbose
    given["verbose"] = checks.count("verbose", verbose, 0, 2)
    objective, options = Objective(*_of_objective(given)), Options(*_of_options(given))
    return Keywords(objective, rules, options, Supplied(jac, get("jac_sparsity")))


def parse_for_model(keywords: dict[str, Any], size: int) -> Keywords:
    """The same where the keywords may be those of SciPy's `leastsq`, as `curve_fit`'s
    may. There `maxfev=0` means the default."""
    if keywords.get("maxfev") == 0:
        keywords = {**keywords, "maxfev": None}
    return parse(keywords, size)


def _sides_of(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return -np.inf, np.inf
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    sides = list(bounds) if np.iterable(bounds) else []
    if len(sides) != 2:
        raise ValueError(
            "bounds must be (lower, upper) or a Bounds, not minimize's pair for each "
            f"variable; got {reprlib.repr(bounds)}"
        )
    return sides[0], sides[1]


def size_of(bounds: Any) -> int | None:
    """The number of variables, unless both limits are single numbers."""
    return max(filter(None, map(_length, _sides_of(bounds))), default=None)


def _length(side: Any) -> int | None:
    return len(list(side)) if np.iterable(side) else None


def starts_of(x0: Any, bounds: Any) -> Floats | None:
    """A row for each starting point. A column is one point, unless n = 1."""
    if x0 is None:
        return None
    starts = as_starts(x0)
    is_column = starts.shape[1] == 1 and len(starts) > 1 and size_of(bounds) != 1
    return starts.T if is_column else starts


def pairs_of(bounds: Any, size: int | None) -> Floats:
    """One (low, high) row for each of `size` variables, if that is known."""
    lower, upper = _sides_of(bounds)
    if size is None and (size := size_of(bounds)) is None:
        raise ValueError(
            "the number of variables is unknown: give x0, or bounds=(lower, upper) with "
            "a limit for each"
        )
    if type(lower) is type(upper) is float:
        return np.array([lower, upper] * size).reshape(size, 2)
    for name, side in (("lower", lower), ("upper", upper)):
        if (length := _length(side)) not in (None, 1, size):
            raise ValueError(
                f"bounds has {length} {name} limits, but there are {size} variables"
            )
    lower, upper = (
        np.asarray(side)[:, 0] if getattr(side, "shape", ())[1:] == (1,) else side
        for side in (lower, upper)
    )
    pairs = as_pairs(SimpleNamespace(lb=lower, ub=upper), np.empty((0, size)))
    may_be_pairs = size == 2 and isinstance(lower, tuple) and isinstance(upper, tuple)
    if (
        may_be_pairs
        and (pairs[0] < pairs[1]).all()
        and (pairs[:, 0] >= pairs[:, 1]).any()
    ):
        raise ValueError(
            f"bounds is (lower, upper) here, but {bounds} looks like a pair for each "
            "variable. To fix a variable, give lower and upper as lists"
        )
    return pairs


def _check_hints(keywords: dict[str, Any], size: int) -> None:
    """Most are not used, but a mistake in one is still reported."""
    jac, x_scale = keywords.get("jac"), keywords.get("x_scale")
    if jac is not None and not callable(jac):
        checks.choice("jac, unless it is a function,", jac, ("2-point", "3-point", "cs"))
    if isinstance(x_scale, str):
        checks.choice("x_scale, unless it is numbers,", x_scale, ("jac",))
    elif x_scale is not None:
        _positive_for_each("x_scale", x_scale, size)
    if (diff_step := keywords.get("diff_step")) is not None:
        _positive_for_each("diff_step", diff_step, size)
    if (tr_solver := keywords.get("tr_solver")) is not None:
        checks.choice("tr_solver", tr_solver, ("exact", "lsmr"))
    for name in "ftol", "xtol", "gtol", "epsfcn":
        value = keywords.get(name)
        if value is not None and not (type(value) is float and value >= 0):
            checks.number(name, value, 0)


def _positive_for_each(name: str, value: Any, size: int) -> None:
    numbers = checks.floats(name, value)
    if (
        numbers.shape not in ((), (size,))
        or not ((numbers > 0) & (numbers < np.inf)).all()
    ):
        raise ValueError(
            f"{name} must be a positive number, or one for each of the {size} variables; "
            f"got {reprlib.repr(value)}"
        )


def _most_calls(keywords: dict[str, Any], size: int) -> int | None:
    """The lower of the limits that `maxfev` and `max_nfev` set.

    SciPy's `max_nfev` leaves out the calls for differences, so each of its evaluations
    stands for one call and those of a Jacobian.
    """
    maxfev, max_nfev = keywords.get("maxfev"), keywords.get("max_nfev")
    if maxfev is not None:
        maxfev = _count("maxfev", maxfev)
    if max_nfev is None:
        return maxfev
    probes = 2 * size if keywords.get("jac") == "3-point" else size
    return min(_count("max_nfev", max_nfev) * (1 + probes), maxfev or checks.MAX_COUNT)


def _count(name: str, budget: Any) -> int:
    # SciPy's users write "no limit" as inf or sys.maxsize.
    is_endless = isinstance(budget, Real) and float(budget) >= checks.MAX_COUNT
    return checks.count(name, checks.MAX_COUNT if is_endless else budget)
