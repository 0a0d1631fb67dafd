"""Arrays from the containers in which people hold data, with their masks.

`numpy.asarray` drops a mask without a word, and the masked values would then be fitted.
"""

from typing import Any

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._problem.bounds import without_units


def as_numbers(name: str, value: Any, kinds: str = "biuf") -> np.ndarray:
    """An array of one of these dtype kinds, which is masked if `value` masks anything.

    An array that is of such a kind already is not copied, so a file is not read.
    """
    if type(value) is not np.ndarray:
        value = _computed(value)
        mask = mask_of(value)
        if hasattr(value, "isna") and hasattr(value, "astype") and np.any(value.isna()):
            value = _with_nan_for_na(value)
        value = without_units(name, value if mask is None else _unmasked(value))
        if mask is not None:
            return np.ma.array(as_numbers(name, _plain(name, value), kinds), mask=mask)
    array = _plain(name, value)
    return array if array.dtype.kind in kinds else checks.floats(name, array)


def mask_of(value: Any) -> np.ndarray | None:
    """Which entries are masked, at any depth of lists, or None if none is."""
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {float, int}:
            return None
        masks = [mask_of(_computed(item)) for item in value]
        if all(mask is None for mask in masks):
            return None
        shape = next(mask.shape for mask in masks if mask is not None)
        return np.array([np.zeros(shape, bool) if m is None else m for m in masks])
    if not np.ma.isMaskedArray(value):
        # Astropy's masked arrays have this attribute too. In pandas it is a method.
        mask = getattr(value, "mask", None)
        return mask if type(mask) is np.ndarray and mask.dtype == bool else None
    return np.ma.getmaskarray(value) if np.ma.is_masked(value) else None


def predictors(xdata: Any) -> tuple[Any, Floats | None]:
    """What the model gets, and the numbers in it, if it is numbers.

    As in SciPy, lists, tuples and arrays become arrays of floats, and the rest is
    handed on as it is.
    """
    is_plain = isinstance(xdata, list | tuple | np.ndarray)
    if not is_plain and not hasattr(xdata, "__array__"):
        return xdata, None
    try:
        array = np.asarray(_unmasked(xdata) if is_plain else xdata)
        is_real = array.dtype.kind != "c"
        numbers = array.astype(float) if is_real else None
    except (TypeError, ValueError):
        return xdata, None
    if not is_real:
        raise ValueError("xdata must be real numbers, but it is complex")
    if numbers is not None and array.dtype.kind in "mM":
        numbers[np.isnat(array)] = np.nan
    return numbers if is_plain else xdata, numbers


def plain_predictors(x: Any) -> Any:
    """A column of numbers, as from pandas, polars, xarray or Dask, becomes an array.

    That is far quicker in a model, and broadcasts against columns of parameters.
    """
    x = _computed(x)
    is_column = hasattr(x, "to_numpy") and len(getattr(x, "shape", ())) == 1
    if is_column and (array := np.asarray(x)).dtype.kind in "iuf":
        return array.astype(float)
    return x


def _computed(value: Any) -> Any:
    """Load a lazy array, such as Dask's or a netCDF variable, whose mask shows then."""
    if isinstance(value, np.ndarray | np.generic) or not hasattr(value, "__array__"):
        return value
    if hasattr(value, "dask") and hasattr(value, "compute"):
        return value.compute()
    if hasattr(value, "to_numpy") or hasattr(value, "units"):
        return value
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError):
        return value
    return array if np.ma.isMaskedArray(array) else value


def _unmasked(value: Any) -> Any:
    if isinstance(value, list | tuple) and mask_of(value) is not None:
        return [_unmasked(_computed(item)) for item in value]
    if np.ma.isMaskedArray(value):
        return value.data
    return value.unmasked if hasattr(type(value), "unmasked") else value


def _with_nan_for_na(table: Any) -> Any:
    """Replace the NA of pandas, which is no float."""
    array = np.asarray(table)
    return np.where(table.isna(), np.nan, array) if array.dtype == object else array


def _plain(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError:  # its rows differ in length, which `floats` reports
        return checks.floats(name, value)
