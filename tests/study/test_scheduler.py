import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import BOX, bowl

import cqdds


def study(methods, trials, **options):
    return cqdds.study([(bowl, BOX)], methods, trials, 20, progress=False, **options)


def test_a_trial_that_kills_its_process_is_one_failed_trial(tmp_path):
    parent = os.getpid()

    def crashes(objective, bounds, budget, rng):
        assert os.getpid() != parent
        os._exit(7)

    methods = [crashes, "random", "adaptive"]
    for _ in range(2):  # the second call has only that trial to run
        with pytest.warns(RuntimeWarning, match="1 of 3 trials failed.*exit code 7"):
            results = study(methods, 1, workers=2, store=tmp_path / "study")
    assert results.trials[1:] == study(methods[1:], 1, workers=1).trials


def eager(function, items):
    return [function(item) for item in items]


def threaded(function, items):
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(function, items))


@pytest.mark.parametrize(
    ("workers", "least"), [(1, 39), (map, 39), (eager, 39), (threaded, 8)]
)
def test_trials_are_stored_as_they_finish(tmp_path, monkeypatch, workers, least):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    begun, stored = itertools.count(1), []

    def method(objective, bounds, budget, rng):
        objective(rng.uniform(*bounds.T))
        if next(begun) == 40:
            stored.extend(cqdds.Results.load(tmp_path / "study").trials)

    results = study([method], 40, workers=workers, store=tmp_path / "study")
    assert len(stored) >= least
    assert results.trials == study([method], 40, workers=1).trials


def test_a_map_that_drops_trials():
    with pytest.raises(ValueError, match="fewer values"):
        study("random", 3, workers=lambda f, items: map(f, items[:1]))
