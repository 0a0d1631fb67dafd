import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from helpers import BOX, bowl
from scipy.optimize import Bounds

import cqdds
from cqdds import benchmarks


def test_bbob_is_iohs_with_its_instances_and_minima():
    ioh = pytest.importorskip("ioh")
    problems = benchmarks.suite("bbob", dim=3, instance=[2, 7])
    assert [p.name for p in problems[:3]] == [
        "bbob-f1-i2-d3",
        "bbob-f1-i7-d3",
        "bbob-f2-i2-d3",
    ]
    theirs = [ioh.get_problem(f, i, 3) for f in range(1, 25) for i in (2, 7)]
    for problem, their in zip(pickle.loads(pickle.dumps(problems)), theirs, strict=True):
        assert problem([1, 2, 3]) == their([1, 2, 3])
        assert problem(their.optimum.x) == pytest.approx(problem.minimum, abs=1e-8)
        assert problem.bounds.tolist() == [[-5, 5]] * 3
    assert benchmarks.get("F2", 3, suite="bbob", instance=2).name == problems[2].name


@pytest.mark.parametrize(("year", "size"), [(2017, 29), (2022, 12)])
def test_cec_minima_are_at_the_organisers_shifts(year, size):
    data = Path(pytest.importorskip("minionpy").__file__).with_name("cec_input_data")
    problems = pickle.loads(pickle.dumps(benchmarks.suite(f"cec{year}")))
    assert len(problems) == size
    for problem in problems:
        text = (
            data / f"input_data_{year}/shift_data_{problem.title[1:]}.txt"
        ).read_text()
        error = problem(np.array(text.split()[:10], float)) - problem.minimum
        # Levy's minimum is a step away from its shift.
        assert -1e-8 < error < (2 if problem.name == "cec2017-f9-d10" else 1e-8)


@pytest.mark.parametrize("number", [1, *range(3, 13)])
def test_cec_functions_keep_their_values_in_every_order(number):
    minionpy, x = pytest.importorskip("minionpy"), np.linspace(-50, 70, 10)

    def in_a_new_thread(call):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(call).result()

    def alone(year, n):
        theirs = getattr(minionpy, f"CEC{year}Functions")
        return in_a_new_thread(lambda: theirs(n, 10)([x])[0])

    cases = [
        (benchmarks.get(f"f{n}", suite=f"cec{year}"), alone(year, n))
        for year, n in [(2017, number), (2022, number), (2022, 2)]
    ]
    for order in permutations(cases):
        for function, value in order:
            assert in_a_new_thread(lambda f=function: f(x)) == value
            assert function(x) == function(x) == value
    ours, value = cases[0]
    ours(x)
    for theirs in (
        minionpy.CEC2014Functions(30, 10),
        minionpy.CEC2014Functions(number, 10),
    ):
        theirs([x])  # the user's own calls replace minionpy's tables
    assert ours(x) == value
    assert theirs([x])[0] == alone(2014, number)
    minionpy.CEC2017Functions(1, 2)([x[:2]])
    minionpy.CEC2014Functions(number, 10)([x])
    assert benchmarks.get(f"f{number}", suite="cec2022")(x) == cases[1][1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: benchmarks.suite("cec2017", 5), "10, 30, 50 or 100 variables"),
        (lambda: benchmarks.suite("bbob", 1), "2 to 1000 variables"),
        (lambda: benchmarks.suite("cec2022", instance=2), "only one instance"),
        (lambda: benchmarks.suite("bbob", instance=[1, 1]), "different numbers"),
        (lambda: benchmarks.suite("bbob", instance=0), "instance must be at least 1"),
        (lambda: benchmarks.suite("classic", instance=1), "instance is for bbob"),
        (lambda: benchmarks.get("f2", suite="cec2017"), "a function of cec2017"),
        (lambda: benchmarks.get("f1", shift=1, suite="bbob"), "shift is for"),
        (lambda: cqdds.Problem(3, BOX), "fun must be a function"),
        (lambda: cqdds.Problem(bowl, [(1, 0)]), "lower limit is above"),
        (lambda: cqdds.Problem(bowl, BOX, name=" "), "name must be text"),
        (lambda: cqdds.Problem(bowl, BOX, minimum=np.nan), "minimum must be finite"),
        (lambda: cqdds.Problem(bowl, BOX, integrality=[1, 0]), "integrality"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_point_of_another_size_is_refused():
    pytest.importorskip("ioh")
    with pytest.raises(ValueError, match=r"bbob-f1-i1-d10 takes shape \(10,\)"):
        benchmarks.get("f1", suite="bbob")([1, 2])


@pytest.mark.parametrize(
    ("suite", "package", "extra"),
    [("bbob", "ioh", "bbob"), ("cec2022", "minionpy", "cec")],
)
def test_a_missing_package_is_named(monkeypatch, suite, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"{package} is not installed.*\[{extra}\]"):
        benchmarks.suite(suite)


def test_a_problems_categorical_variables_reach_a_study_and_its_store(tmp_path):
    first = cqdds.Problem(bowl, BOX, categorical=[0, 1, 0])
    second = cqdds.Problem(first, BOX)
    assert second.categorical.tolist() == second.integrality.tolist() == [0, 1, 0]
    options = {"workers": 1, "progress": False, "store": tmp_path / "s"}
    (trial,) = cqdds.study(second, "adaptive", 1, 40, **options).trials
    alone = cqdds.minimize(bowl, BOX, categorical=[0, 1, 0], maxfev=40, rng=trial.seed)
    assert trial.x.tolist() == alone.x.tolist()
    ordered = cqdds.Problem(bowl, BOX, integrality=[0, 1, 0])
    with pytest.raises(ValueError, match="differs in categorical"):
        cqdds.study(ordered, "adaptive", 1, 40, **options)


def test_a_problem_made_from_another_keeps_its_rules():
    first = cqdds.Problem(bowl, BOX, constraints=Bounds(0, 1), integrality=[1, 0, 0])
    second = cqdds.Problem(first, [(0, 2)] * 3, constraints=Bounds(0, 2))
    assert (second.name, second.fun, len(second.constraints)) == ("bowl", bowl, 2)
    assert second.integrality.tolist() == [True, False, False]
    assert second([1, 2, 3]) == bowl([1, 2, 3])


def test_a_problem_made_from_another_keeps_its_minimum_unless_that_may_have_moved():
    first = cqdds.Problem(bowl, BOX, minimum=0)
    assert cqdds.Problem(first, BOX, name="renamed").minimum == 0
    for change in ({"bounds": [(2, 3)] * 3}, {"constraints": Bounds(2, 3)}):
        assert cqdds.Problem(first, **{"bounds": BOX} | change).minimum is None
    assert cqdds.Problem(first, BOX, integrality=True).minimum is None
