"""A curve's data: checked, weighted, and without the points that are missing.

A point is missing if it is masked, or holds NaN under `nan_policy="omit"`, in any of `x`,
`y` and `sigma`. It stays in the `x` that the model gets, unless `x` itself is unknown.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._core.fitting import span_of
from cqdds._fit.containers import as_numbers, mask_of, plain_predictors, predictors

Mask = NDArray[np.bool_]


class Data(NamedTuple):
    """One curve.

    Attributes:
        x: As the model gets it.
        y: The values of the points that are kept. With any missing, it is one row.
        weights: What the residuals are multiplied by: 1 / sigma for each; the matrix L⁻¹
            if their covariance is L Lᵀ; or None.
        kept: Which of the model's values have a point in `y`, or None if all have.
    """

    x: Any
    y: Floats
    weights: Floats | None
    kept: Mask | None = None

    @property
    def whole_shape(self) -> tuple[int, ...]:
        """The shape that the model returns."""
        return self.y.shape if self.kept is None else self.kept.shape

    def without(self, is_missing: Mask) -> "Data":
        """Leave out more points. `is_missing` has an entry for each in `y.ravel()`."""
        if not is_missing.any():
            return self
        kept = np.ones(self.y.shape, bool) if self.kept is None else self.kept.copy()
        kept[kept.copy()] = ~is_missing
        weights = self.weights
        if weights is not None and weights.ndim == 2:
            covariance = np.asarray(np.linalg.inv(weights.T @ weights), float)
            weights = _weights(covariance, ~is_missing)
        elif weights is not None:
            weights = weights[~is_missing]
        return Data(self.x, self.y.ravel()[~is_missing], weights, kept)


def checked_curve(
    x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> Data:
    """From the arguments of `fit`, where `y` may also be complex."""
    x = plain_predictors(x)
    return _checked(x, y, sigma, check_finite, nan_policy, is_curve_fit=False)


def checked_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> Data:
    """From the arguments of `curve_fit`. As in SciPy, `xdata` loses missing points."""
    return _checked(xdata, ydata, sigma, check_finite, nan_policy, is_curve_fit=True)


def _checked(
    xdata: Any,
    ydata: Any,
    sigma: Any,
    check_finite: bool | None,
    nan_policy: str | None,
    is_curve_fit: bool,
) -> Data:
    if nan_policy is not None:
        checks.choice("nan_policy", nan_policy, ("raise", "omit"))
    if sigma is None and _is_plain(xdata) and _is_plain(ydata):
        return Data(xdata.copy(), ydata.copy(), None)
    omits_nan = nan_policy == "omit" and not check_finite
    given = as_numbers("ydata", ydata, "biuf" if is_curve_fit else "biufc")
    if given.ndim < 2 or given.size == max(given.shape):
        given = given.ravel()
    y, is_missing = _values_and_gaps(given, omits_nan)
    x, x_numbers = predictors(xdata)
    if sigma is not None:
        sigma, lacks_sigma = _checked_sigma(sigma, y.shape, omits_nan)
        is_missing |= lacks_sigma.reshape(y.shape)

    is_dropped = is_missing if is_curve_fit else np.zeros(y.shape, bool)  # from x
    checks_x = check_finite is not False or nan_policy is not None
    if x_numbers is not None:
        x_mask, is_nan = mask_of(xdata), np.isnan(x_numbers)
        if x_mask is not None:
            is_dropped = is_dropped | _by_point(x_mask, x, y.shape)
        if is_nan.any() and (omits_nan or is_missing.any()):
            is_dropped = is_dropped | _by_point(is_nan, x, y.shape) & (
                is_missing | omits_nan
            )
    is_kept = ~(is_missing | is_dropped)
    _check_finite("ydata", y, is_kept)
    if not is_kept.any():
        raise ValueError("ydata holds no points to fit")
    kept = is_kept
    if is_dropped.any():
        is_table = _axes_of_points(x, y.shape)[0] == 0
        x, kept = x[~is_dropped] if is_table else x[..., ~is_dropped], kept[~is_dropped]
        x_numbers = None if x_numbers is None else predictors(x)[1]
    if x_numbers is not None and checks_x:
        allows_inf = nan_policy is not None or not is_kept.all()
        _check_finite("xdata", x_numbers, None, allows_inf)
    weights = None if sigma is None else _weights(sigma, is_kept.ravel())
    y = y if is_kept.all() else y[is_kept]
    return Data(x, y, weights, None if kept.all() else kept)


def _is_plain(values: Any) -> bool:
    """Whether it is a row of finite floats, as most data is."""
    is_row = type(values) is np.ndarray and values.ndim == 1 and values.dtype == float
    return is_row and values.flags.aligned and 0 <= span_of(values) < math.inf


def first_nan(name: str, value: Any) -> str | None:
    """Where an array of floats first holds NaN, as an expression."""
    if not hasattr(value, "__array__") or (array := np.asarray(value)).dtype.kind != "f":
        return None
    return _first_entry(name, np.isnan(array)) if np.isnan(array).any() else None


def _values_and_gaps(array: np.ndarray, omits_nan: bool) -> tuple[Floats, Mask]:
    """A copy as floats or complex numbers, and which of them are missing."""
    kind = complex if array.dtype.kind == "c" else float
    values = np.array(np.ma.getdata(array), kind, order="C", subok=False)
    return values, np.ma.getmaskarray(array) | (np.isnan(values) & omits_nan)


def _checked_sigma(
    sigma: Any, shape: tuple[int, ...], omits_nan: bool
) -> tuple[Floats, Mask]:
    """A standard deviation for each point or their covariance, and which points lack
    theirs."""
    sigmas, gaps = _values_and_gaps(as_numbers("sigma", sigma), omits_nan)
    size = math.prod(shape)
    if sigmas.shape in (shape, (size,), (size, 1), (1, size)):
        return sigmas.ravel(), gaps.ravel()
    sigmas[gaps] = np.nan
    if sigmas.size == 1:
        return np.broadcast_to(sigmas.ravel(), size), np.zeros(size, bool)
    if sigmas.shape != (size, size):
        raise ValueError(
            f"sigma has shape {sigmas.shape}; for {size} points it must be one "
            f"number, ({size},) or ({size}, {size})"
        )
    return sigmas, gaps.diagonal()


def _by_point(marks: Mask, x: Any, shape: tuple[int, ...]) -> Mask:
    """For each point, whether any of its entries in `x` is marked."""
    moved = np.moveaxis(marks, _axes_of_points(x, shape), range(len(shape)))
    return np.asarray(moved.reshape(*shape, -1).any(axis=-1))


def _axes_of_points(x: Any, shape: tuple[int, ...]) -> list[int]:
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
    name: str, values: Floats, is_kept: Mask | None, allows_inf: bool = False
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


def _first_entry(name: str, is_bad: Mask) -> str:
    """The first bad entry as an expression, such as "ydata[3]"."""
    index = ", ".join(map(str, np.argwhere(is_bad)[0]))
    return f"{name}[{index}]" if index else name


def _weights(sigmas: Floats, is_kept: Mask) -> Floats:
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
