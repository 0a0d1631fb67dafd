"""The models and data of the sample pickles of `Fit`, `Fits` and `JointFit`."""

import numpy as np

import cqdds

TIMES = np.arange(30) / 5
SAWTOOTH = (np.arange(30) * 7 % 11 - 5) / 100


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def low_pass(frequency, gain, corner):
    return gain / (1 + 1j * frequency / corner)


def decay_by_keywords(t, **p):
    return decay(t, **p)


def single_fits():
    y = decay(TIMES, 3, 0.7, 0.5) + SAWTOOTH
    counts = np.round(decay(TIMES, 200, 0.9, 4) * (1 + SAWTOOTH))
    response = low_pass(TIMES, 2, 1.5) + SAWTOOTH * (1 - 0.5j)
    masked = np.ma.masked_array(y, np.arange(30) % 7 == 3)
    gaps = np.where(np.arange(30) == 4, np.nan, y)
    sigma = 0.02 + TIMES / 200
    calls = {
        "plain": (decay, y, {}),
        "masked": (decay, masked, {}),
        "gaps": (decay, gaps, {"nan_policy": "omit", "sigma": sigma}),
        "counts": (decay, counts, {"likelihood": "poisson"}),
        "fixed": (decay, y, {"fixed": {"floor": 0.5}, "bounds": {"rate": (0, 5)}}),
        "absolute": (decay, y, {"sigma": sigma, "absolute_sigma": True}),
        "correlated": (decay, y, {"sigma": 1e-3 * (np.eye(30) + 0.3)}),
        "robust": (decay, y + (TIMES == 2), {"loss": "soft_l1", "f_scale": 0.1}),
        "complex": (low_pass, response, {"start": {"gain": 1, "corner": 1}}),
        # This model is pickled as byte code, which only Python 3.11 can run.
        "lambda": (lambda t, height, rate: height / (1 + rate * t), y, {}),
    }
    return {
        name: cqdds.fit(model, TIMES, data, rng=1, **options)
        for name, (model, data, options) in calls.items()
    }


def stacked_fits():
    rates = np.array([[0.4, 0.7, 1.0], [1.3, 1.6, 1.9]])[..., None]
    y = decay(TIMES, 3, rates, 0.5) + SAWTOOTH
    counts = np.round(decay(TIMES, 200, rates, 4) * (1 + SAWTOOTH))
    masked = np.ma.masked_array(y, np.arange(180).reshape(y.shape) % 7 == 3)
    masked[1, 2] = np.ma.masked
    floors = {"floor": np.linspace(0.45, 0.55, 6).reshape(2, 3)}
    calls = {
        "plain": (decay, y, {}),
        "masked": (decay, masked, {}),
        "counts": (decay, counts, {"likelihood": "poisson"}),
        "fixed": (decay, y, {"fixed": floors, "sigma": 0.03}),
        "first axis": (decay, np.moveaxis(y, -1, 0), {"axis": 0}),
        "lambda": (lambda t, height, rate: height / (1 + rate * t), y, {}),
    }
    return {
        name: cqdds.fit_many(model, TIMES, data, rng=1, **options)
        for name, (model, data, options) in calls.items()
    }


def fits_of_format_1():
    """Those above, and what only format 1 can hold."""
    import xarray

    y = decay(TIMES, 3, np.array([[0.4, 0.7, 1.0], [1.3, 1.6, 1.9]])[..., None], 0.5)
    y += SAWTOOTH
    times = TIMES * np.linspace(1, 1.1, 6).reshape(2, 3, 1)
    labelled = xarray.DataArray(
        y, {"row": ["a", "b"], "t": TIMES}, ("row", "column", "t")
    )
    start = {"height": 3, "rate": 1, "floor": 0}
    priors = {"floor": (0.45, 0.02)}
    sets = [y[0, 0], np.ma.array(y[0, 0, :20] * 2 - 0.5, mask=TIMES[:20] == 1)]
    joint = {"shared": ["rate"], "sigma": [0.03, 1e-3 * (np.eye(20) + 0.3)]}
    counts = np.round(50 * y[0, [0, 0]] * [[1], [2]])
    response = low_pass(TIMES, 3, 1.5) + SAWTOOTH * (1 - 0.5j)
    return {
        **{f"fit {name}": fit for name, fit in single_fits().items()},
        **{f"fits {name}": fits for name, fits in stacked_fits().items()},
        "fit priors": cqdds.fit(decay, TIMES, y[0, 0], priors=priors),
        "fit keywords": cqdds.fit(decay_by_keywords, TIMES, y[0, 0], start=start),
        "fits own x": cqdds.fit_many(decay, times, y),
        "fits labelled": cqdds.fit_many(decay, TIMES, labelled, axis="t"),
        "joint plain": cqdds.fit_joint(
            decay, [TIMES, TIMES[:20]], sets, priors=priors, **joint
        ),
        "joint counts": cqdds.fit_joint(
            decay, TIMES, counts, shared=["rate"], likelihood="poisson"
        ),
        "joint models": cqdds.fit_joint(
            [low_pass, decay], TIMES, [response, y[0, 0]], start={"gain": 1, "corner": 1}
        ),
    }


def numbers_of(fit):
    """All that a result says without a call of its model."""
    names = ("params", "errors", "chi2", "dof", "success")
    names += ("doubtful",) if hasattr(fit, "shape") else ("covariance", "residuals")
    numbers = {name: getattr(fit, name) for name in names}
    if isinstance(numbers.get("residuals"), list):
        numbers["residuals"] = np.concatenate(fit.residuals)
    return numbers


def predictions_of(fit):
    """What a `Fit` says by calling its model."""
    x = np.array([0.5, 2.0, 7.0])
    return {
        "predict": fit.predict(x),
        "band": np.array(fit.band(x)),
        "interval": np.array(fit.interval(next(iter(fit.params)))),
    }
