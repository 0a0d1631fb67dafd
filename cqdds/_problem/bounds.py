"""Reading bounds and starting points in any of the forms that users may give."""

import math
from collections.abc import Sized
from typing import Any

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import MAX_AGENTS, MAX_VARIABLES, Floats
from cqdds._base.warn import warn
from cqdds._core.engine import packed_bounds

# The types that certainly carry no unit.
_PLAIN = {int, float}


def as_pairs(bounds: Any, starts: Floats | None) -> Floats:
    """Return one (low, high) row for each variable. A limit of None becomes infinite."""
    if packed := packed_bounds(bounds):
        _check_dim(len(bounds))
        return np.frombuffer(packed).reshape(-1, 2)
    if bounds is None:
        if starts is None:
            raise ValueError(
                "bounds are required unless x0 is given: one (low, high) pair for each "
                "variable, with None for no limit"
            )
        bounds = np.broadcast_to([-math.inf, math.inf], (starts.shape[1], 2))
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = (without_units("bounds", side) for side in (bounds.lb, bounds.ub))
        low, high = np.broadcast_arrays(*map(np.atleast_1d, sides))
        _check_dim(len(low))
        bounds = np.stack([low, high], axis=-1)
        if len(bounds) == 1 and starts is not None:
            bounds = bounds.repeat(starts.shape[1], axis=0)
    elif isinstance(bounds, zip):
        bounds = list(bounds)
    if isinstance(bounds, Sized):
        _check_dim(len(bounds))
    bounds = without_units("bounds", bounds)
    pairs = checks.floats("bounds", bounds)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            "bounds must be one (low, high) pair for each variable, "
            f"got shape {pairs.shape}"
        )
    if getattr(bounds, "dtype", object) == np.dtype(object) and np.isnan(pairs).any():
        is_open = np.equal(np.asarray(bounds, object), np.array(None))
        pairs = np.where(is_open, [-math.inf, math.inf], pairs)
    return pairs


def as_starts(x0: Any) -> Floats:
    """Return x0 as a matrix with one row for each starting point."""
    rows = np.atleast_2d(checks.floats("x0", without_units("x0", x0)))
    if rows.ndim != 2:
        raise ValueError(f"x0 must be one point or one row each, got shape {rows.shape}")
    checks.count("the number of points in x0", len(rows), most=MAX_AGENTS)
    return rows


def without_units(name: str, value: Any) -> Any:
    """Strip the units from pint, astropy or unyt quantities, with a warning."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    units: list[str] = []
    bare = _stripped(value, units, name == "bounds")
    if units:
        warn(
            f"the units of {name} ({', '.join(dict.fromkeys(units))}) are dropped: the "
            "function gets bare numbers, and so does the result",
            UserWarning,
        )
    return bare


def _stripped(value: Any, units: list[str], holds_pairs: bool) -> Any:
    """Strip units recursively, and append the name of each to `units`."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, list | tuple) or (
        type(value) is np.ndarray and value.dtype == object and value.ndim
    ):
        if _PLAIN.issuperset(map(type, value)):
            return value
        before = len(units)
        bare = [_stripped(item, units, holds_pairs) for item in value]
        is_pair = holds_pairs and len(value) == 2 and not any(map(np.ndim, bare))
        if is_pair and len(set(units[before:])) > 1:
            raise ValueError(f"the limits {value} differ in units; give both in one")
        return bare
    unit = getattr(value, "units", getattr(value, "unit", None))
    number = getattr(value, "magnitude", getattr(value, "value", None))
    if unit is None or number is None:
        return value
    units.append(str(unit))
    return number


def _check_dim(dim: int) -> None:
    checks.count("the number of variables in bounds", dim, most=MAX_VARIABLES)
