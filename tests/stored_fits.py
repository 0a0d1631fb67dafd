"""The models and data of the sample pickles of `Fit` and `Fits`."""

import numpy as np

import cqdds

TIMES = np.arange(30) / 5
SAWTOOTH = (np.arange(30) * 7 % 11 - 5) / 100


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def low_pass(frequency, gain, corner):
    return gain / (1 + 1j * frequency / corner)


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


def numbers_of(fit):
    """All that a `Fit` or a `Fits` says without a call of its model."""
    names = ("params", "errors", "chi2", "dof", "success")
    names += ("doubtful",) if hasattr(fit, "shape") else ("covariance", "residuals")
    return {name: getattr(fit, name) for name in names}


def predictions_of(fit):
    """What a `Fit` says by calling its model."""
    x = np.array([0.5, 2.0, 7.0])
    return {
        "predict": fit.predict(x),
        "band": np.array(fit.band(x)),
        "interval": np.array(fit.interval(next(iter(fit.params)))),
    }
