"""A curve's data: checked, weighted, and without the points that are missing."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._core.fitting import span_of
from cqdds._fit.curve import Curve
from cqdds._problem.bounds import without_units


class Data(NamedTuple):
    x: Any  # as the model gets it
    y: Floats
    # What the residuals are multiplied by: 1 / sigma for each; the matrix L⁻¹ if their
    # covariance is L Lᵀ; or None.
    weights: Floats | None


def checked_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> Data:
    """From the arguments of `curve_fit`. A point is missing if it is masked, or holds NaN
    under `nan_policy="omit"`, in any of `xdata`, `ydata` and `sigma`."""
    if nan_policy is not None:
        checks.choice("nan_policy", nan_policy, ("raise", "omit"))
    if sigma is None and _is_plain(xdata) and _is_plain(ydata):
        return Data(xdata.copy(), ydata.copy(), None)
    omits_nan = nan_policy == "omit" and not check_finite
    y = _numbers("ydata", without_units("ydata", ydata))
    if y.ndim < 2 or y.size == max(y.shape):
        y = y.ravel()
    x, x_numbers = predictors(xdata)
    sigmas = None if sigma is None else _checked_sigma(sigma, y.shape)
    if check_finite is False and nan_policy is None:
        x_numbers = None  # the model may know what to do with a NaN
    is_missing = _gaps(ydata, y, omits_nan).ravel()
    if sigmas is not None and sigmas.ndim == 1 and np.size(sigma) == y.size:
        is_missing |= _gaps(sigma, sigmas, omits_nan)
    x_gaps = None if x_numbers is None else _gaps(xdata, x_numbers, omits_nan)
    is_kept = None
    if is_missing.any() or (x_gaps is not None and x_gaps.any()):
        axis = _axis_of_points(x, y.shape)
        if x_gaps is not None:
            is_missing |= (
                np.moveaxis(x_gaps, axis, range(y.ndim)).reshape(y.size, -1).any(1)
            )
        is_kept = ~is_missing.reshape(y.shape)
    _check_finite("ydata", y, is_kept)
    if is_kept is None:
        if x_numbers is not None:
            _check_finite("xdata", x_numbers, None, allows_inf=nan_policy is not None)
    else:
        x = x[is_kept] if axis[0] == 0 else x[..., is_kept]
        y = y[is_kept]
    if not y.size:
        raise ValueError("ydata holds no points to fit")
    return Data(x, y, None if sigmas is None else _weights(sigmas, ~is_missing))


def checked_curve(
    x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> Data:
    """From the arguments of `fit`, where `y` may also be complex."""
    x = plain_predictors(x)
    if not np.iscomplexobj(y):
        return checked_data(x, y, sigma, check_finite, nan_policy)
    values = np.asanyarray(y)
    # Adding 0 times one part passes its NaN on to the other.
    with np.errstate(invalid="ignore"):
        parts = values.real + 0 * values.imag, values.imag + 0 * values.real
    real, imaginary = (checked_data(x, p, sigma, check_finite, nan_policy) for p in parts)
    return real._replace(y=real.y + 1j * imaginary.y)


def plain_predictors(x: Any) -> Any:
    """A Series of numbers becomes an array, which is far quicker and broadcasts."""
    is_series = hasattr(x, "to_numpy") and x.ndim == 1 and x.dtype.kind in "iuf"
    return np.asarray(x, float) if is_series else x


def as_real(model: Callable[..., Any], data: Data) -> tuple[Callable[..., Any], Data]:
    """The same fit without complex numbers: each point gives two residuals."""
    x, y, weights = data
    if not np.iscomplexobj(y):
        return model, data
    # The search sees each abscissa twice, while the model keeps the original x.
    abscissae = np.tile(Curve(predictors(x)[1], y.real).places, 2)
    if weights is not None:
        twice = np.eye(2) if weights.ndim == 2 else np.ones(2)
        weights = np.asarray(np.kron(twice, weights), float)
    real_model = partial(_parts_of_model, model, x, y.shape)
    return real_model, Data(abscissae, parts_of(y.ravel()), weights)


def parts_of(values: np.ndarray) -> Floats:
    """The real parts and then the imaginary ones, along the last axis."""
    return np.concatenate([values.real, values.imag], axis=-1)


def _parts_of_model(
    model: Callable[..., Any], x: Any, shape: tuple[int, ...], _: Any, *values: Any
) -> Floats:
    curves, axes = np.asarray(model(x, *values)), len(shape)
    if curves.shape[-axes:] != shape:
        raise ValueError(f"model returned shape {curves.shape}, but y has shape {shape}")
    return parts_of(curves.reshape(*curves.shape[:-axes], -1))


def _is_plain(values: Any) -> bool:
    """Whether it is a row of finite floats, as most data is."""
    is_row = type(values) is np.ndarray and values.ndim == 1 and values.dtype == float
    return is_row and values.flags.aligned and 0 <= span_of(values) < math.inf


def first_nan(name: str, value: Any) -> str | None:
    """Where an array of floats first holds NaN, as an expression."""
    if not hasattr(value, "__array__") or (array := np.asarray(value)).dtype.kind != "f":
        return None
    return _first_entry(name, np.isnan(array)) if np.isnan(array).any() else None


def _numbers(name: str, value: Any) -> Floats:
    if hasattr(value, "isna") and hasattr(value, "astype") and np.any(value.isna()):
        value = np.where(value.isna(), np.nan, np.asarray(value, object))  # pandas' NA
    return checks.floats(name, value)


def predictors(xdata: Any) -> tuple[Any, Floats | None]:
    """What the model gets, and the numbers in it, if it is numbers.

    As in SciPy, lists, tuples and arrays become arrays of floats, and the rest is
    handed on as it is.
    """
    is_plain = isinstance(xdata, list | tuple | np.ndarray)
    if not is_plain and not hasattr(xdata, "__array__"):
        return xdata, None
    try:
        array = np.asarray(xdata)
        is_real = array.dtype.kind != "c"
        numbers = array.astype(float) if is_real else None
    except (TypeError, ValueError):
        return xdata, None
    if not is_real:
        raise ValueError("xdata must be real numbers, but it is complex")
    if numbers is not None and array.dtype.kind in "mM":
        numbers[np.isnat(array)] = np.nan
    return numbers if is_plain else xdata, numbers


def _checked_sigma(sigma: Any, shape: tuple[int, ...]) -> Floats:
    """A standard deviation for each point, or their covariance."""
    sigmas, size = _numbers("sigma", without_units("sigma", sigma)), math.prod(shape)
    if sigmas.size == 1 or sigmas.shape in (
        shape,
        (size,),
        (size, 1),
        (1, size),
    ):
        return np.broadcast_to(sigmas.ravel(), size)
    if sigmas.shape != (size, size):
        raise ValueError(
            f"sigma has shape {sigmas.shape}; for {size} points it must be one "
            f"number, ({size},) or ({size}, {size})"
        )
    return sigmas


def _gaps(given: Any, numbers: Floats, omits_nan: bool) -> NDArray[np.bool_]:
    """Which of `numbers` are missing. `given` is the argument, with any masks."""
    gaps = np.isnan(numbers) if omits_nan else np.zeros(numbers.shape, bool)
    if isinstance(given, np.ma.MaskedArray):
        gaps |= np.ma.getmaskarray(given).reshape(numbers.shape)
    elif isinstance(given, list | tuple) and numbers.ndim > 1:
        for row, part in zip(gaps, given, strict=True):
            row |= np.ma.getmask(part)
    return gaps


def _axis_of_points(x: Any, shape: tuple[int, ...]) -> list[int]:
    """The axes of xdata that run over the points: the last, or a table's first."""
    own, count = getattr(x, "shape", ()), len(shape)
    if own[-count:] == shape and not hasattr(x, "columns"):
        return list(range(len(own) - count, len(own)))
    if own[:count] == shape:
        return list(range(count))
    raise ValueError(
        "the data has masked or NaN points, but they cannot be left out of xdata, since "
        f"it is no array with an entry for each of ydata's {shape}"
    )


def _check_finite(
    name: str, values: Floats, is_kept: NDArray[np.bool_] | None, allows_inf: bool = False
) -> None:
    is_bad = np.isnan(values) if allows_inf else ~np.isfinite(values)
    if is_kept is not None:
        is_bad &= is_kept
    if is_bad.any():
        value = values[is_bad][0]
        advice = "; nan_policy='omit' leaves such points out" if np.isnan(value) else ""
        raise ValueError(
            f"{_first_entry(name, is_bad)} is {'NaN' if advice else value}, but {name} "
            f"must not contain infs or NaNs{advice}"
        )


def _first_entry(name: str, is_bad: NDArray[np.bool_]) -> str:
    """The first bad entry as an expression, such as "ydata[3]"."""
    index = ", ".join(map(str, np.argwhere(is_bad)[0]))
    return f"{name}[{index}]" if index else name


def _weights(sigmas: Floats, is_kept: NDArray[np.bool_]) -> Floats:
    if sigmas.ndim == 1:
        # An infinite deviation is a common way to give a point no weight.
        if (is_bad := (np.isnan(sigmas) | (sigmas == 0)) & is_kept).any():
            fault = "NaN" if np.isnan(sigmas[is_bad][0]) else "0"
            raise ValueError(
                f"{_first_entry('sigma', is_bad)} is {fault}, which gives no weight"
            )
        return 1 / sigmas[is_kept]
    from scipy.linalg import solve_triangular

    _check_finite("sigma", sigmas, np.outer(is_kept, is_kept))
    sigmas = sigmas[np.ix_(is_kept, is_kept)]
    deviations = np.sqrt(abs(sigmas.diagonal()))
    if (abs(sigmas - sigmas.T) > 1e-6 * np.outer(deviations, deviations)).any():
        raise ValueError("a 2-D sigma is a covariance, and must be symmetric")
    try:
        factor = np.linalg.cholesky(sigmas)
    except np.linalg.LinAlgError:
        raise ValueError("a 2-D sigma must be positive definite") from None
    whitening: Floats = solve_triangular(factor, np.eye(len(factor)), lower=True)
    return whitening
