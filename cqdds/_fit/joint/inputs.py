"""The arguments of `fit_joint`, which are each one for all sets, or a list for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cqdds._fit.containers import as_numbers
from cqdds._fit.data import Data
from cqdds._fit.joint.model import JointModel
from cqdds._fit.parameters import Limits, NamedModel, Parameters, by_name, index_of
from cqdds._fit.priors import Priors, check_free, checked_priors

# The Jacobian and its factor are dense. These limits keep a fit within about 2 GB.
MOST_PARAMETERS = 2_000
MOST_JACOBIAN_ENTRIES = 40_000_000


def sets_of(y: Any) -> list[Any]:
    """The rows of an array will do for a list."""
    is_array = getattr(y, "ndim", 0) > 1 and not hasattr(y, "columns")
    sets = list(y) if is_array or isinstance(y, list | tuple) else []
    if not sets or any(map(np.isscalar, sets)):
        raise ValueError(
            "y must be a list with an array for each data set. For one, use `fit`"
        )
    return sets


def models_of(model: Any, count: int, start: Any, *others: Any) -> list[NamedModel]:
    functions = _of_length("model", model, count) if _is_list(model) else [model] * count
    named = {id(each): NamedModel(each, start, *others) for each in _distinct(functions)}
    return [named[id(each)] for each in functions]


def x_for_each(x: Any, sets: list[Any]) -> list[Any]:
    """A list of arrays has one for each set, and so has an array with a row for each.

    Several independent variables for all sets are therefore given as `[x] * len(y)`.
    """
    if isinstance(x, list) and not all(map(np.isscalar, x)):
        return _of_length("x", x, len(sets))
    is_stacked = isinstance(x, tuple) or (
        getattr(x, "ndim", 0) == 2 and not hasattr(x, "columns")
    )
    if is_stacked and len(x) == len(sets):
        are_rows = (np.shape(own) == np.shape(y) for own, y in zip(x, sets, strict=True))
        if all(are_rows):
            return list(x)
    return [x] * len(sets)


def sigma_for_each(sigma: Any, sets: list[Any]) -> list[Any]:
    """A list has an entry for each set. An array is for all, unless it has a row or a
    number for each set and cannot be read otherwise."""
    count = len(sets)
    if _is_list(sigma):
        are_numbers = all(map(np.isscalar, sigma))
        is_for_points = are_numbers and all(np.size(y) == len(sigma) for y in sets)
        if len(sigma) == count or not is_for_points:
            each = _of_length("sigma", sigma, count)
            if len({own is None for own in each}) > 1:
                raise ValueError("sigma must be given for all data sets, or for none")
            return each
    elif np.ndim(sigma) and len(sigma) == count:
        array, shapes = as_numbers("sigma", sigma), {np.shape(y) for y in sets}
        is_covariance = array.shape == (count, count) and (array == array.T).all()
        if shapes != {array.shape} and not (is_covariance and shapes == {(count,)}):
            return list(array)
    return [sigma] * count


def shared_names(shared: Any, models: list[NamedModel]) -> list[str]:
    names = all_names(models)
    listed = [shared] if isinstance(shared, str) else shared
    if not np.iterable(listed):
        raise TypeError(f"shared must be a list of parameters' names, got {shared!r}")
    listed = list(listed)
    for name in listed:
        index_of(name, names, "shared")
    return [name for name in names if name in listed]


def all_names(models: list[NamedModel]) -> list[str]:
    return list(dict.fromkeys(name for model in models for name in model.names))


def check_size(models: list[NamedModel], sets: list[Data], shared: list[str]) -> None:
    size = len(shared) + sum(len(set(model.names) - set(shared)) for model in models)
    rows = sum(data.y.size * (2 if np.iscomplexobj(data.y) else 1) for data in sets)
    if size > MOST_PARAMETERS or size * rows > MOST_JACOBIAN_ENTRIES:
        raise ValueError(
            f"this joint fit has {size:,} parameters and {rows:,} residuals, but the "
            f"limit is {MOST_PARAMETERS:,} parameters, and {MOST_JACOBIAN_ENTRIES:,} for "
            "the product of the two. Fit the shared ones to some of the sets, and then "
            "give them to fit_many as `fixed`"
        )


def limits_of(joint: JointModel, start: Any, bounds: Any, fixed: Any) -> Limits:
    names, count = list(joint.indices), len(joint.sets)
    given = [
        {
            name: _values_for_each(
                f"{what}[{name!r}]", value, count, name in joint.shared
            )
            for name, value in by_name(what, values, names).items()
        }
        for what, values in (("start", start), ("fixed", fixed))
    ]
    bounds = by_name("bounds", bounds, names)
    whole = np.full((3, len(joint.names)), np.nan)
    # A shared parameter takes its default from the first model that has one.
    for i, model in enumerate(joint.models):
        own_start, own_fixed = (
            {k: v[i] for k, v in each.items() if k in model.names and v[i] == v[i]}
            for each in given
        )
        own_bounds = {name: pair for name, pair in bounds.items() if name in model.names}
        with naming_set(i):
            own = np.array(Parameters(model, own_start, own_bounds, own_fixed)[()])
        is_unset = np.isnan(whole[0, joint.columns[i]])
        whole[:, joint.columns[i][is_unset]] = own[:, is_unset]
    return Limits(*whole)


def priors_of(joint: JointModel, priors: Any, limits: Limits, loss: Any) -> Priors | None:
    """A prior on a local parameter holds in each set in which that is free."""
    triples, count = [], len(joint.sets)
    for name, pair in checked_priors(priors, list(joint.indices), loss, (count,)).items():
        if name in joint.shared:
            if any(side.ndim for side in pair):
                raise ValueError(f"{name} is shared, so its prior must be two numbers")
            triples.append((joint.indices[name], float(pair[0]), float(pair[1])))
            continue
        each = np.broadcast_arrays(joint.indices[name], *pair)
        own = [triple for triple in zip(*each, strict=True) if triple[0] >= 0]
        triples += [t for t in own if limits.low[t[0]] < limits.high[t[0]]] or own
    if (checked := Priors.of(triples)) is not None:
        check_free(checked, limits, joint.names)
    return checked


@contextmanager
def naming_set(i: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in data set {i}, {error}") from None


def _values_for_each(what: str, value: Any, count: int, is_shared: bool) -> list[float]:
    """NaN stands for a set that has no value."""
    values = np.ma.filled(as_numbers(what, value).astype(float), np.nan)
    if values.ndim and (is_shared or values.shape != (count,)):
        wanted = (
            ", since it is shared" if is_shared else f" or one for each of {count} sets"
        )
        raise ValueError(
            f"{what} must be one number{wanted}; it has shape {values.shape}"
        )
    if not values.ndim and value is not None and np.isnan(values):
        raise ValueError(f"{what} is nan, which is not finite")
    return list(np.broadcast_to(values, count).tolist())


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _of_length(what: str, values: Any, count: int) -> list[Any]:
    if len(values) != count:
        raise ValueError(
            f"{what} is a list of length {len(values)}, but y has {count} data sets"
        )
    return list(values)


def _distinct(objects: list[Any]) -> list[Any]:
    return list({id(each): each for each in objects}.values())
