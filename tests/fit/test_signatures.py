"""Models with any number of parameters."""

import pickle

import pytest
from curves import TRUTH, X, noisy_peak, peak

import cqdds

Y = noisy_peak()


def by_keywords(x, **p):
    return peak(x, **p)


def by_position(x, *p):
    return peak(x, *p)


def mixed(x, height, *p, level=0.0, **settings):
    assert not settings
    return peak(x, height, *p, level)


def optional(x, height, centre, width=None, level=None, shift=None):
    assert shift is None
    return peak(x, height, centre, width, level)


@pytest.mark.parametrize(
    "model", [by_keywords, by_position, optional, lambda *a: peak(*a)]
)
def test_the_start_names_the_parameters(model):
    wanted = cqdds.fit(peak, X, Y, start=TRUTH).params
    fit = pickle.loads(pickle.dumps(cqdds.fit(model, X, Y, start=TRUTH)))
    assert list(fit.params.items()) == list(wanted.items())
    assert fit.predict(X) == pytest.approx(peak(X, **wanted))
    assert cqdds.fit_many(model, X, [Y], start=TRUTH)[0].params == pytest.approx(
        wanted, 1e-3
    )


def test_named_arguments_may_surround_the_others():
    fit = cqdds.fit(mixed, X, Y, start={"where": 5, "height": 2, "spread": None})
    assert list(fit.params) == ["height", "where", "spread", "level"]
    assert fit.params["spread"] == pytest.approx(0.8, abs=0.05)


def test_keywords_are_also_named_by_bounds_fixed_values_and_priors():
    names = {
        "bounds": {"centre": (0, 10)},
        "fixed": {"level": 0.3},
        "priors": {"width": (1, 1)},
    }
    fit = cqdds.fit(by_keywords, X, Y, start={"height": 1}, **names)
    assert fit.params == pytest.approx(TRUTH, rel=0.1)


def test_parameters_without_names_or_places_are_refused():
    for model in by_keywords, by_position:
        with pytest.raises(TypeError, match="give their names in `start`"):
            cqdds.fit(model, X, Y)
    with pytest.raises(ValueError, match="fixed names 'level', but"):
        cqdds.fit(by_position, X, Y, start={"height": 1}, fixed={"level": 0})
