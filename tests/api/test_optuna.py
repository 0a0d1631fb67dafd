"""`OptunaSampler`, in real Optuna."""

import copy
import math
import pickle
import subprocess
import sys
from itertools import combinations

import numpy as np
import optuna
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optuna.distributions import (
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.testing import pytest_samplers as conformance
from optuna.trial import TrialState, create_trial

import cqdds
from cqdds._api.optuna_space import Variable

optuna.logging.set_verbosity(optuna.logging.ERROR)
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
SQUARE = {"x": FloatDistribution(-5, 5), "y": FloatDistribution(-5, 5)}


def bowl(trial):
    """Thirty random trials come within 1e-3 of its minimum once in a thousand studies."""
    x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
    return (x - 1.3) ** 2 + (y + 2.1) ** 2


def new_study(rng=0, **options):
    return optuna.create_study(sampler=cqdds.OptunaSampler(rng), **options)


def run(objective, trials, rng=0, **options):
    study = new_study(rng, **options)
    study.optimize(objective, n_trials=trials, catch=ZeroDivisionError)
    return study


def params_of(study):
    return [tuple(sorted(trial.params.items())) for trial in study.trials]


def has_no_repeats(study):
    return len(set(params_of(study))) == len(study.trials)


@pytest.fixture
def told(monkeypatch):
    """Each (point, cost) that any `Optimizer` is told."""
    pairs, tell = [], cqdds.Optimizer.tell

    def record(self, costs, values=None, *, points):
        pairs.extend(zip(np.array(points).tolist(), costs, strict=True))
        tell(self, costs, values, points=points)

    monkeypatch.setattr(cqdds.Optimizer, "tell", record)
    return pairs


class TestOptunasOwnChecks(
    conformance.BasicSamplerTestCase, conformance.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: cqdds.OptunaSampler(0)


def test_optuna_is_imported_only_on_use_and_its_absence_is_explained():
    code = """
import pydoc, sys
from cqdds import *
import cqdds
pydoc.render_doc(cqdds)
assert "optuna" not in sys.modules
sys.modules["optuna"] = None
cqdds.OptunaSampler
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert error.stderr.endswith("needs Optuna: pip install 'cqdds[optuna]'\n")


@st.composite
def numeric_distributions(draw):
    low, count = draw(st.integers(1, 1000)), draw(st.integers(1, 10**6))
    step, scale = draw(st.integers(1, 7)), draw(st.sampled_from([1e-9, 0.1, 1e12]))
    choices = [
        IntDistribution(-low, count * step - low, step=step),
        IntDistribution(low, low + count, log=True),
        FloatDistribution(-low * scale, count * scale),
        FloatDistribution(low * scale, (low + count) * scale, log=True),
        FloatDistribution(-low / 10, (count - low) / 10, step=0.1),
    ]
    return draw(st.sampled_from(choices))


@settings(derandomize=True, deadline=None)
@given(numeric_distributions(), st.floats(0, 1, exclude_max=True))
def test_every_coordinate_gives_a_value_that_optuna_accepts(distribution, fraction):
    variable = Variable(distribution)
    value = variable.value(variable.quantile(fraction))
    assert distribution._contains(value)
    assert type(value) is type(distribution.low)
    assert variable.value(variable.coordinate(value)) == pytest.approx(value, rel=1e-12)
    ends = [variable.value(bound) for bound in variable.bounds]
    assert ends == pytest.approx([distribution.low, distribution.high], rel=1e-12)


def test_it_minimises_and_maximises_alike():
    least = run(bowl, 30)
    greatest = run(lambda trial: -bowl(trial), 30, direction="maximize")
    assert least.best_value < 1e-3
    assert params_of(greatest) == params_of(least)


def test_the_seed_decides_the_trials():
    first = params_of(run(bowl, 8, rng=1))
    assert params_of(run(bowl, 8, rng=np.random.default_rng(1))) == first
    assert params_of(run(bowl, 8, rng=2)) != first
    study = new_study(1)
    study.sampler.reseed_rng()
    study.optimize(bowl, n_trials=8)
    assert params_of(study) != first
    with pytest.raises((TypeError, ValueError), match="rng"):
        cqdds.OptunaSampler("one")


def test_every_kind_of_parameter():
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-8, 1, log=True)
        units = trial.suggest_int("units", 1, 4096, log=True)
        share = trial.suggest_float("share", 0.1, 0.9, step=0.1)
        size = trial.suggest_int("size", -10, 50, step=5)
        kind = trial.suggest_categorical("kind", [None, "b", 2.5, True, math.nan])
        assert trial.suggest_int("fixed", 3, 3) == 3
        misses = math.log10(rate / 1e-6), math.log(units / 12), 5 * share - 1.5
        return np.sum(np.square(misses)) + (size / 10 - 3.5) ** 2 + (kind != "b")

    best = run(objective, 100).best_params
    assert (best["kind"], best["size"], best["share"]) == ("b", 35, pytest.approx(0.3))
    assert (best["rate"], best["units"]) == pytest.approx((1e-6, 12), rel=0.3)


def test_the_first_trial_is_the_centre_and_each_is_told_once(told):
    study = run(bowl, 25)
    assert study.trials[0].params == {"x": 0, "y": 0}
    assert told == [
        ([*trial.params.values()], trial.value) for trial in study.trials[:-1]
    ]
    assert has_no_repeats(study)


def test_a_small_grid_is_covered_before_it_repeats():
    def objective(trial):
        return trial.suggest_int("a", 0, 2) + len(trial.suggest_categorical("b", "xyz"))

    assert len(set(params_of(run(objective, 20))[:9])) == 9


def test_logarithmic_integers_do_not_repeat():
    study = run(lambda trial: abs(trial.suggest_int("k", 1, 1000, log=True) - 2), 10)
    assert study.best_value == 0
    assert has_no_repeats(study)


@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: math.nan, lambda: math.inf])
def test_it_avoids_a_region_that_fails(failure):
    def objective(trial):
        cost = bowl(trial)
        return failure() if trial.params["x"] < 0.5 else cost

    study = run(objective, 40)
    assert study.best_value < 1e-2
    assert sum(trial.params["x"] < 0.5 for trial in study.trials) < 15


def test_a_trial_that_fails_before_its_parameters_and_an_infinite_gain():
    def objective(trial):
        if trial.number in (0, 7):
            return 1 / 0
        return bowl(trial) - (math.inf if trial.number == 4 else 0)

    values = [trial.value for trial in run(objective, 45).trials[8:]]
    assert min(values) < 1e-2


@pytest.mark.parametrize(
    "pruner",
    [optuna.pruners.MedianPruner(), optuna.pruners.HyperbandPruner(1, 9)],
    ids=["median", "hyperband"],
)
def test_pruned_trials(pruner):
    def objective(trial):
        cost = bowl(trial)
        for step in range(9):
            trial.report(cost + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return cost

    study = run(objective, 50, pruner=pruner, study_name="brackets depend on the name")
    assert study.get_trials(states=[TrialState.PRUNED])
    assert study.best_value < 1e-2


def test_a_pruned_trial_counts_as_no_better_than_the_median(told):
    study = new_study(direction="maximize")
    rows = [(TrialState.COMPLETE, value) for value in (1, 2, 7)]
    rows += [(TrialState.PRUNED, value) for value in (100, -3, None)]
    for x, (state, value) in enumerate(rows):
        params = {"x": x, "y": 0}
        study.add_trial(
            create_trial(state=state, value=value, params=params, distributions=SQUARE)
        )
    study.ask(SQUARE)
    assert [cost for _, cost in told] == [-1, -2, -7, -2, 3, -2]


def branches(trial):
    if trial.suggest_categorical("model", ["line", "plane", "none"]) == "none":
        return 3.0
    if trial.params["model"] == "line":
        return 1 + (trial.suggest_float("t", 0, 1) - 0.2) ** 2
    return bowl(trial) / 20


def test_conditional_parameters_are_searched_and_not_drawn_at_random():
    studies = [run(branches, 60, rng) for rng in range(3)]
    assert np.median([study.best_value for study in studies]) < 1e-4
    for study in studies:
        assert sum(trial.params["model"] == "none" for trial in study.trials) <= 3


def test_a_parameter_that_is_added_later():
    def choice(trial):
        return trial.suggest_categorical("offset", [0, 1])

    study = run(choice, 4)
    study.optimize(lambda trial: choice(trial) - 5 + bowl(trial), n_trials=50)
    assert study.best_value < -4.99


def test_a_range_that_is_narrowed_and_then_moved():
    def within(low, high):
        return lambda trial: math.sin(trial.suggest_float("x", low, high))

    study = run(within(0, 20), 15)
    for low, high in (9, 13), (20, 26):
        study.optimize(within(low, high), n_trials=20)
        latest = study.trials[-20:]
        assert all(low <= trial.params["x"] <= high for trial in latest)
        assert min(trial.value for trial in latest) < -1 + 1e-4


def test_a_range_that_depends_on_another_parameter():
    def objective(trial):
        outer = trial.suggest_float("outer", 1, 10)
        inner = trial.suggest_float("inner", 0, outer)
        return (outer - 7) ** 2 + (inner - 6) ** 2

    assert run(objective, 50).best_value < 1e-2


def test_enqueued_trials_are_told_as_they_were_run(told):
    study = run(bowl, 5)
    study.enqueue_trial({"x": 4.0, "y": 4.5})
    for _ in range(3):
        study.enqueue_trial({"x": -4.0})
    study.optimize(bowl, n_trials=30)
    assert has_no_repeats(study)
    assert study.best_value < 1e-3
    really_run = [([*trial.params.values()], trial.value) for trial in study.trials]
    assert all(pair in really_run for pair in told)
    assert all(pair in told for pair in really_run[:-1])


def test_an_enqueued_value_outside_its_range():
    study = run(bowl, 3)
    study.enqueue_trial({"x": 9.0})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(bowl, n_trials=30)
    assert study.best_value < 1e-3


def test_another_samplers_trials_inform_it():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(bowl, n_trials=40)
    earlier = study.best_value
    study.sampler = cqdds.OptunaSampler(0)
    study.optimize(bowl, n_trials=3)
    assert study.best_value < earlier / 10


def test_a_parameter_that_a_wrapper_fixes():
    study = run(bowl, 3)
    study.sampler = optuna.samplers.PartialFixedSampler({"y": -2.1}, study.sampler)
    study.optimize(bowl, n_trials=30)
    assert study.best_value < 1e-3


def test_constraints():
    def objective(trial):
        cost = bowl(trial)
        trial.set_constraint("height", -1.1 - trial.params["y"])
        return cost

    assert 1 <= run(objective, 40).best_value < 1.02


def test_a_study_reloaded_from_sqlite_for_each_trial(tmp_path):
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path / 'study.db'}")
    optuna.create_study(storage=storage, study_name="bowl")
    for _ in range(30):
        sampler = cqdds.OptunaSampler(0)
        study = optuna.load_study(storage=storage, study_name="bowl", sampler=sampler)
        study.optimize(bowl, n_trials=1)
    assert study.best_value < 1e-3
    assert has_no_repeats(study)
    storage.engine.dispose()


@pytest.mark.parametrize("samplers", [1, 4], ids=["shared", "one each"])
def test_workers_that_overlap_get_distinct_points(samplers):
    storage = optuna.storages.InMemoryStorage()
    options = {"storage": storage, "study_name": "bowl", "load_if_exists": True}
    workers = [new_study(0, **options) for _ in range(samplers)] * (4 // samplers)
    for _ in range(12):
        trials = [worker.ask(SQUARE) for worker in workers]
        for worker, trial in zip(workers, trials, strict=True):
            worker.tell(trial, bowl(trial))
    assert has_no_repeats(workers[0])
    assert workers[0].best_value < 1e-3
    # In the third round the model is still rough, so near repeats would be a waste. Only
    # a shared sampler models the running trials, so separate ones may come closer.
    points = [[*trial.params.values()] for trial in workers[0].trials[8:12]]
    least = 0.02 if samplers == 1 else 1e-3
    assert min(math.dist(*pair) for pair in combinations(points, 2)) > least


def test_threads():
    study = new_study()
    study.optimize(bowl, n_trials=60, n_jobs=4)
    assert has_no_repeats(study)
    assert study.best_value < 1e-2


def test_a_pickled_study_goes_on():
    study = run(bowl, 15)
    twins = [pickle.loads(pickle.dumps(study)), copy.deepcopy(study)]
    for twin in twins:
        twin.optimize(bowl, n_trials=15)
        assert twin.best_value < 1e-3
        assert has_no_repeats(twin)
    assert params_of(twins[0]) == params_of(twins[1])


def test_one_sampler_keeps_two_studies_of_one_name_apart():
    sampler = cqdds.OptunaSampler(0)
    for shift in 0, 3:
        study = optuna.create_study(sampler=sampler, study_name="same")
        study.optimize(lambda t, s=shift: (t.suggest_float("x", -5, 5) - s) ** 2, 15)
        assert study.best_value < 1e-3


def test_several_objectives_are_refused_before_any_is_evaluated():
    study = new_study(directions=["minimize", "maximize"])
    with pytest.raises(ValueError, match="one objective, and this has 2"):
        study.optimize(lambda trial: pytest.fail("evaluated"), n_trials=1)


def test_choices_of_any_type():
    with pytest.warns(UserWarning, match="Choices for a categorical"):
        choices = CategoricalDistribution([[1, 2], {"a": 1}, len, (3,)])
    study = new_study()
    for _ in range(4):
        trial = study.ask({"choice": choices})
        study.tell(trial, float(trial.params["choice"] is not len))
    assert study.best_params == {"choice": len}
