"""`fit_joint`, against stacked fits in SciPy and iminuit, and by simulation."""

import pickle

import numpy as np
import pytest
from curves import X, decay, impedance, never, peak, values_of
from helpers import away_from_minionpy
from scipy import optimize
from scipy.optimize import OptimizeWarning

import cqdds

LOCAL = ["height", "centre", "level"]


def spectra(count, seed=0, centres=(4.5, 5.5), noise=0.05):
    """Sets of different lengths, and their truths. All have a width of 0.6."""
    rng = np.random.default_rng(seed)
    truths = rng.uniform((1, centres[0], 0), (3, centres[1], 1), (count, 3))
    xs = [np.linspace(0, 10, 50 + 7 * (i % 4)) for i in range(count)]
    ys = [
        peak(x, height, centre, 0.6, level) + rng.normal(0, noise, len(x))
        for x, (height, centre, level) in zip(xs, truths, strict=True)
    ]
    return xs, ys, truths


def stacked(xs, *p):
    each = np.reshape(p[:-1], (-1, 3))
    return np.concatenate(
        [peak(x, h, c, p[-1], b) for x, (h, c, b) in zip(xs, each, strict=True)]
    )


def by_scipy(xs, ys, truths, **keywords):
    return optimize.curve_fit(
        lambda _, *p: stacked(xs, *p),
        None,
        np.concatenate(ys),
        [*truths.flat, 0.6],
        **keywords,
    )


def flat(by_name):
    return np.append(np.transpose([by_name[name] for name in LOCAL]), by_name["width"])


XS, YS, TRUTHS = spectra(4)
START = {"height": 2, "centre": 5, "width": 0.8, "level": 0.5}


@pytest.mark.parametrize("start", [None, {"width": 2}, START, START | {"centre": 9}])
def test_peaks_anywhere_agree_with_a_stacked_fit_from_the_truth(start):
    xs, ys, truths = spectra(8, centres=(1, 9))
    joint = cqdds.fit_joint(peak, xs, ys, shared=["width"], start=start)
    popt, pcov = by_scipy(xs, ys, truths)
    assert flat(joint.params) == pytest.approx(popt, abs=1e-5)
    assert joint.covariance == pytest.approx(pcov, rel=1e-3, abs=1e-9)
    assert isinstance(joint.params["width"], float)
    assert joint.names[3:5] == ["height[1]", "centre[1]"]
    assert joint.dof == sum(map(len, ys)) - 25
    assert joint.chi2 == pytest.approx(sum(joint[i].chi2 for i in range(8)))


def test_the_calls_of_each_model_do_not_grow_with_the_sets():
    def calls_for(count):
        calls = np.zeros(count, int)

        def counted(i):
            def model(x, height, centre, width, level):
                calls[i] += 1
                return peak(x, height, centre, width, level)

            return model

        xs, ys, _ = spectra(count)
        models = list(map(counted, range(count)))
        assert (
            cqdds.fit_joint(models, xs, ys, shared="width", start=START).nfev
            == calls.max()
        )
        return np.median(calls)

    assert calls_for(40) < 1.5 * calls_for(4)


def test_a_shared_frequency_is_found_from_a_wrong_start():
    def wave(t, height, hertz, phase):
        return height * np.sin(2 * np.pi * hertz * t + phase)

    rng = np.random.default_rng(0)
    ys = wave(X, 1, 1.3, rng.uniform(0, 6, (20, 1))) + rng.normal(0, 0.1, (20, len(X)))
    joint = cqdds.fit_joint(
        wave, X, ys, shared=["hertz"], start={"height": 1, "hertz": 0.4, "phase": 1}
    )
    assert joint.params["hertz"] == pytest.approx(1.3, abs=1e-3)
    assert joint.chi2 < 0.011 * ys.size


def test_values_that_no_single_set_determines():
    def reaction(t, amount, rate, energy, kelvin):
        return amount * np.exp(-rate * np.exp(-energy * (1 / kelvin - 1 / 300)) * t)

    rng, kelvins = np.random.default_rng(0), np.array([280.0, 300, 320, 340])
    ys = reaction(X, 2, 0.3, 3000, kelvins[:, None]) + rng.normal(0, 0.02, (4, len(X)))
    joint = cqdds.fit_joint(
        reaction, X, ys, shared=["rate", "energy"], fixed={"kelvin": kelvins}
    )
    assert abs(joint.params["energy"] - 3000) < 3 * joint.errors["energy"] < 100
    assert (joint.params["kelvin"] == kelvins).all()


def test_a_model_may_fail_at_another_sets_values():
    def growth(t, height, onset):
        if onset > t[0]:
            raise ValueError("it has not begun")
        return height * np.sqrt(t - onset)

    times = [X + 30, X + 3]
    ys = [growth(times[0], 5, 29), growth(times[1], 2, 2)]
    assert cqdds.fit_joint(growth, times, ys).params["onset"] == pytest.approx([29, 2])


def test_different_models_and_values_for_only_some_sets():
    def line(x, level, slope):
        return level + slope * x

    y = TRUTHS[0, 2] + 0.1 * X + np.random.default_rng(0).normal(0, 0.05, len(X))
    joint = cqdds.fit_joint(
        [peak, line, peak],
        [XS[0], X, XS[0]],
        [YS[0], y, YS[0][::-1]],
        shared=["level", "width"],
        fixed={"height": [None, None, 2.0]},
        bounds={"slope": (0.11, None)},
    )
    assert np.isnan(joint.params["slope"]).tolist() == [True, False, True]
    assert joint.params["slope"][1] == 0.11
    assert joint.errors["height"][2] == 0
    assert list(joint[1].params) == ["level", "slope"]
    assert "2 (fixed)" in str(joint)
    assert "lower bound" in joint._repr_html_()


def test_sigma_for_each_set_with_gaps_and_a_covariance():
    covariance = 0.01 * 0.3 ** abs(np.subtract.outer(*[range(len(YS[1]))] * 2))
    sigmas = [0.05, covariance, np.linspace(0.03, 0.1, len(YS[2])), 0.2]
    ys = [np.ma.array(YS[0], mask=np.arange(50) == 0), *YS[1:]]
    joint = cqdds.fit_joint(
        peak, XS, ys, shared=["width"], sigma=sigmas, absolute_sigma=True
    )
    from scipy.linalg import block_diag

    blocks = 0.05**2 * np.eye(49), covariance, np.diag(sigmas[2] ** 2), 0.04 * np.eye(71)
    xs, ys = [XS[0][1:], *XS[1:]], [YS[0][1:], *YS[1:]]
    popt, pcov = by_scipy(xs, ys, TRUTHS, sigma=block_diag(*blocks), absolute_sigma=True)
    assert flat(joint.params) == pytest.approx(popt, abs=1e-5)
    assert flat(joint.errors) == pytest.approx(pcov.diagonal() ** 0.5, rel=1e-3)


@away_from_minionpy
def test_counts_and_intervals_agree_with_iminuit():
    iminuit = pytest.importorskip("iminuit")
    counts = np.random.default_rng(0).poisson(decay(X, np.c_[[20, 8]], 2, 0.5))

    def deviance(first, second, lifetime, level):
        mean = decay(X, np.c_[[first, second]], lifetime, level)
        return 2 * (mean - counts * np.log(mean)).sum()

    minuit = iminuit.Minuit(deviance, 20, 8, 2, 0.5).migrad().minos()
    joint = cqdds.fit_joint(
        decay, X, counts, shared=["lifetime", "level"], likelihood="poisson"
    )
    for name, ends in (
        ("lifetime", joint.interval("lifetime")),
        ("second", joint[1].interval("height")),
    ):
        error = minuit.merrors[name]
        wanted = minuit.values[name] + np.array([error.lower, error.upper])
        assert ends == pytest.approx(wanted, abs=0.02 * error.upper)
    assert joint.interval("height")[0][1] == ends[0]


def test_complex_sets_a_robust_loss_and_a_constraint():
    f, rng = np.geomspace(10, 1e6, 30), np.random.default_rng(0)
    z = impedance(f, 50, np.c_[[500, 2000]], 1e-7) + rng.normal(0, 5, (2, 30, 2)) @ [
        1,
        1j,
    ]
    z[0, 4] += 500
    joint = cqdds.fit_joint(
        *(impedance, f, z),
        shared=["series", "capacitance"],
        start={"series": 40, "parallel": 1000, "capacitance": 2e-7},
        loss="cauchy",
        f_scale=10,
        constraints=optimize.LinearConstraint([4, -1, 0, 0], 0, 0),
    )
    assert joint.params["parallel"] == pytest.approx([500, 2000], rel=0.01)
    assert joint.params["parallel"][1] == pytest.approx(4 * joint.params["parallel"][0])
    assert joint.residuals[0] == pytest.approx(z[0] - joint[0].predict(f))


def test_priors_and_derived_values():
    priors = {"width": (0.5, 0.01), "level": ([0, 0.2, 0.4, 0.6], 0.02)}
    call = {"shared": ["width"], "sigma": 0.05, "absolute_sigma": True, "priors": priors}
    joint = cqdds.fit_joint(peak, XS, YS, **call)

    def residuals(p):
        misses = (stacked(XS, *p) - np.concatenate(YS)) / 0.05
        return np.r_[misses, (p[-1] - 0.5) / 0.01, (p[2::3] - priors["level"][0]) / 0.02]

    found = optimize.least_squares(residuals, [*TRUTHS.flat, 0.6], ftol=1e-14)
    covariance = np.linalg.inv(found.jac.T @ found.jac)
    assert flat(joint.params) == pytest.approx(found.x, abs=1e-5)
    assert joint.aic == pytest.approx(2 * found.cost + 26)
    areas, errors = joint.derived(lambda height, width: height * width)
    slopes = np.zeros(13)
    slopes[[3, 12]] = found.x[[12, 3]]
    assert errors[1] == pytest.approx((slopes @ covariance @ slopes) ** 0.5, rel=1e-3)
    assert joint[1].derived(lambda height, width: height * width) == pytest.approx(
        (areas[1], errors[1])
    )


def test_errors_and_bands_cover_the_truth():
    rng, hits, x = np.random.default_rng(0), [], X[::4]
    truth = decay(x, np.c_[[3, 1]], 2, 0.5)
    for _ in range(200):
        ys = truth + rng.normal(0, 0.03, truth.shape)
        start = {"height": [3, 1], "lifetime": 2, "level": 0.5}
        joint = cqdds.fit_joint(
            decay, x, ys, shared=["lifetime"], start=start, method="local"
        )
        low, high = joint[1].band(x[3])
        is_near = abs(joint.params["lifetime"] - 2) < joint.errors["lifetime"]
        hits.append([is_near, low < truth[1, 3] < high])
    assert np.mean(hits, axis=0) == pytest.approx([0.68, 0.68], abs=0.08)


def test_a_set_that_the_model_does_not_suit_is_named():
    ys = [*YS[:2], 0.3 * np.sin(3 * XS[2]), YS[3]]
    with pytest.warns(OptimizeWarning, match="probably not the best.*data set 2 is"):
        assert "pattern in data set 2" in str(
            cqdds.fit_joint(peak, XS, ys, shared=["width"])
        )


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("start", [None, START])
@pytest.mark.parametrize("maxfev", [1, 2, 7, 30, 100, 400])
def test_maxfev_limits_the_calls_of_each_set(maxfev, start):
    lengths = []

    def model(x, height, centre, width, level):
        lengths.append(len(x))
        return peak(x, height, centre, width, level)

    joint = cqdds.fit_joint(model, XS, YS, shared=["width"], maxfev=maxfev, start=start)
    assert np.bincount(lengths).max() == joint.nfev <= maxfev
    assert not joint.success or joint.chi2 < 0.7 or "budget ended" in joint.message
    assert joint.success or maxfev < 400
    str(joint)


def test_it_pickles_and_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    joint = cqdds.fit_joint(
        lambda x, **p: peak(x, **p), XS, YS, shared=["width"], start=START
    )
    loaded, view = pickle.loads(pickle.dumps([joint, joint[-1]]))
    assert str(loaded) == str(joint)
    assert loaded.interval("width") == joint.interval("width")
    assert view.interval("height") == joint[3].interval("height")
    assert values_of(view.params) == pytest.approx(
        [*TRUTHS[3, :2], 0.6, TRUTHS[3, 2]], abs=0.1
    )
    figure = loaded.plot()
    assert [text.get_text() for text in figure.axes[0].get_legend().texts][-1] == "set 3"
    assert len(view.plot().axes) == 2
    pyplot.close("all")
    assert len(list(joint)) == 4


def test_compiled_models_give_the_same_fit():
    plain, compiled = (
        cqdds.fit_joint(peak, XS, YS, shared=["width"], jit=jit) for jit in (False, True)
    )
    assert (plain.compiled, compiled.compiled) == (False, True)
    assert flat(compiled.params) == pytest.approx(flat(plain.params), abs=1e-6)


def test_workers_do_not_change_the_result():
    call = {"shared": ["width"], "start": START, "method": "local"}
    fits = [cqdds.fit_joint(peak, XS, YS, workers=n, **call) for n in (1, 2)]
    assert fits[0].chi2 == pytest.approx(fits[1].chi2, rel=1e-9)


@pytest.mark.parametrize("start", [None, START])
def test_a_fault_in_one_model_names_its_set(start):
    with pytest.raises(ValueError, match="shape") as caught:
        cqdds.fit_joint(peak, [*XS[:2], X[:9], XS[3]], YS, shared=["width"], start=start)
    assert "data set 2" in " ".join(caught.value.__notes__)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"shared": ["widht"]}, "Did you mean 'width'"),
        ({"shared": None}, "shared must be a list"),
        ({"x": XS[:3]}, "x is a list of length 3, but y has 4"),
        ({"model": [never] * 5}, "model is a list of length 5"),
        ({"sigma": [1, 2, 3]}, "sigma is a list of length 3"),
        ({"sigma": [1, None, 1, 1]}, "for all data sets, or for none"),
        ({"y": YS[0]}, "For one, use `fit`"),
        ({"y": []}, "y must be a list"),
        ({"y": [*YS[:3], YS[3] * np.nan]}, r"in data set 3, ydata\[0\] is NaN"),
        ({"y": [-y for y in YS], "likelihood": "poisson"}, "set 0.*cannot be negative"),
        ({"start": {"width": [1, 2, 3, 4]}}, "since it is shared"),
        ({"fixed": {"level": [1, 2]}}, "one for each of 4 sets"),
        (
            {"start": {"level": [0, 0, 9, 0]}, "bounds": {"level": (0, 1)}},
            "set 2.*outside",
        ),
        ({"bounds": {"hight": (0, 1)}}, "Did you mean 'height'"),
        ({"priors": {"width": (1, 1)}, "fixed": {"width": 1}}, "cannot have a prior"),
        ({"checkpoint": "file"}, "cannot take checkpoint"),
        ({"x": X[:5], "y": np.ones((700, 5))}, "2,101 parameters.*limit"),
        ({"x": np.arange(2000), "y": np.ones((100, 2000))}, "200,000 residuals"),
    ],
)
def test_bad_input_is_refused_before_any_call(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cqdds.fit_joint(
            **{"model": never, "x": XS, "y": YS, "shared": ["width"]} | keywords
        )
