"""Made-up files with the layouts of real CEC entries, and the competitions' scores."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.stats import mannwhitneyu

import cqdds
from cqdds._analysis import targets
from cqdds._cli import main
from cqdds._storage.trial import Trial

load = cqdds.Results.load
pytestmark = pytest.mark.usefixtures("in_tmp_path")


def falling(rows=14, runs=51, low=1.0, high=9.0, seed=0):
    errors = np.random.default_rng(seed).uniform(low, high, (rows, runs)).round(3)
    return -np.sort(-errors, axis=0)


def save(name, matrix, form="%.6g", **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if name.endswith(".mat"):
        savemat(name, {"Min_EV": matrix})
    else:
        np.savetxt(name, matrix, form, **options)
    return name


def flat(name, finals, rows=14, **options):
    return save(name, np.tile(finals, (rows, 1)), **options)


ERRORS = falling(1000, 25)
HUGE = 1e9 * ERRORS
LAYOUTS_2024 = {
    "A_F1_D30.txt": ERRORS,
    "A_D30_S1.txt": ERRORS.T,
    "A_F#1_D#30.dat": np.r_[ERRORS[:1] + 1, ERRORS],
    "A_1.txt": np.r_[ERRORS, np.full((1, 25), 300_000)],
    "A_F1_D30.csv": np.c_[ERRORS.T, np.full(25, 300_000)],
    "A_1_30.txt": np.c_[300 * np.arange(1, 1001), ERRORS],
    "A_F1_Min_EV.mat": ERRORS,
    "A/#1570_F1_Min_EV.mat": ERRORS,
}


@pytest.mark.parametrize("name", LAYOUTS_2024)
def test_the_layouts_of_2024(name):
    save(f"entries/{name}", LAYOUTS_2024[name], delimiter="," if "csv" in name else "\t")
    for results in (load("entries"), load(f"entries/{name}")):
        assert results.costs("F1", "A").tolist() == ERRORS[-1].tolist()
        counts, costs = targets.curve_of(results.trials[3])
        assert counts.tolist() == list(range(300, 300_001, 300))
        assert costs.tolist() == ERRORS[:, 3].tolist()


@pytest.mark.parametrize("spent", [300_012, 50_000])
def test_a_last_row_is_told_from_errors_that_are_larger_or_whole(spent):
    save("A_1_30.txt", np.r_[HUGE, np.full((1, 25), spent)])
    assert load("A_1_30.txt", errors=".").costs("F1", "A") == pytest.approx(HUGE[-1])
    flat("A_1_30.txt", [100.0] * 25, 1001)
    assert load("A_1_30.txt", errors=".").costs("F1", "A").tolist() == [100] * 25
    save("A_1_30.txt", np.r_[HUGE, ERRORS[-1:]])
    with pytest.warns(UserWarning, match="fall more than 10-fold in the last row"):
        assert load("A_1_30.txt").costs("F1", "A").tolist() == ERRORS[-1].tolist()


def test_the_checkpoints_of_2017_and_2022():
    errors = falling()
    results = load(save("A_5_30.txt", errors))
    percentages = [1, 2, 3, 5, *range(10, 101, 10)]
    assert targets.counts_for(list(results.trials)).tolist() == [
        3000 * p for p in percentages
    ]
    spent = 3000 * np.array(percentages)[(errors <= 6).argmax(axis=0)]
    assert results.running_times(6)[0]["ert"] == pytest.approx(spent.mean())
    errors = np.r_[falling(10, 30), np.full((6, 30), 1e-8), np.full((1, 30), 15_000)]
    counts, costs = targets.curve_of(load(save("A_5_10.txt", errors)).trials[0])
    assert counts[[0, 1, 5, 9, 10]].tolist() == [200, 316, 2000, 12_619, 15_000]
    assert costs.tolist() == errors[:11, 0].tolist()


@pytest.mark.parametrize("title", ["", "Errors, 10D"])
@pytest.mark.parametrize("rows", [slice(0, None), slice(3, None)])
def test_three_digit_errors_are_not_one_number(title, rows):
    errors = falling(low=100.5, high=900)
    errors[rows] = 100
    save("A_22_10.txt", errors, header=title, comments="")
    assert load("A_22_10.txt").costs("F22", "A").tolist() == [100] * 51


def test_three_digit_costs_in_a_plain_table_are_not_one_number():
    Path("t.txt").write_text("1.5 2.5 3.5\n100 200 300\n")
    assert load("t.txt", across="method").costs("t", "2").tolist() == [2.5, 200]


def test_an_entry_with_the_dimension_first_is_known_by_its_other_files():
    for dim, number in [(10, 30), (30, 10), (10, 1)]:
        flat(f"e/A_{dim}_{number}.dat", [number + dim / 100] * 51)
    results = load("e")
    assert {(t.function, t.cost) for t in results.trials} == {
        ("F30", 30.1),
        ("F10", 10.3),
        ("F1", 1.1),
    }
    assert load("e/A_10_30.dat").functions == ("F30",)


def test_a_folder_loses_no_file_in_silence():
    save("e/10D/A_5.TXT", falling())
    save("e/A_5_10.mat", falling())  # the same results again
    save("e/B5.txt", falling())
    save("e/stats_10.txt", falling(30, 5))
    Path("e/C_5_10.xlsx").write_bytes(b"PK\x03\x04")
    with pytest.warns(UserWarning, match="B5.txt.*C_5_10.xlsx and 1 more: left out"):
        assert len(load("e").trials) == 51


@pytest.mark.parametrize(
    ("name", "matrix", "message"),
    [
        ("A_31_10.txt", falling(), "function 31 in 10 dimensions"),
        ("A_F5_D7.txt", falling(), "function 5 in 7 dimensions"),
        (
            "A_13_10.txt",
            np.r_[falling(16, 30), np.full((1, 30), 2e5)],
            "CEC 2022 does not",
        ),
        ("A_5_10.txt", falling()[[0, 2, 1, *range(3, 14)]], "rises after checkpoint 2"),
        ("A_5_10.txt", falling(runs=52), "52 runs"),
    ],
)
def test_a_reading_that_breaks_the_rules_is_refused_until_confirmed(
    name, matrix, message
):
    with pytest.raises(ValueError, match=f"{message}.*--across trial"):
        load(save(name, matrix))
    with pytest.warns(UserWarning, match=message):
        trials = load(name, across="trial").trials
    assert [trial.cost for trial in trials] == matrix[:16][-1].tolist()


def entry_2024(method, numbers, function_of):
    """Each error is the number that its function has in CEC 2017."""
    for number in numbers:
        errors = np.full((1000, 25), float(function_of(number)))
        errors[0] = 1e40 if function_of(number) == 2 else 99
        save(f"e/{method}_F{number}_Min_EV.mat", errors)


def test_both_numberings_of_2024_meet_on_the_same_functions():
    entry_2024("Closed", [1, 2, 3, 29], lambda number: number + (number > 1))
    assert load("e").costs("F3", "Closed")[0] == 4  # alone, it keeps its own labels
    entry_2024("Gap", [1, 3, 4, 30], int)
    entry_2024("Cut", [1, 2, 3, 4], int)
    cqdds.Results([Trial("cec2017-f4-d30", "new", 0, 404.0)]).to_csv("new.csv")
    with pytest.warns(
        UserWarning, match="F2 of Cut is the function that CEC 2017 withdrew"
    ):
        alone, beside = load("e"), load("new.csv", "e")
    assert all(trial.function == f"F{trial.cost:.0f}" for trial in alone.trials)
    assert {t.cost for t in beside.trials if t.function == "cec2017-f4-d30"} == {404}


def test_a_numbering_that_nothing_shows_is_doubted_beside_other_results():
    entry_2024("A", [5], int)
    cqdds.Results(Trial(f"cec2017-f{n}-d30", "new", 0, 700.0) for n in (5, 6)).to_csv(
        "n.csv"
    )
    with pytest.warns(UserWarning, match="--suite cec2024"):
        load("n.csv", "e")
    for suite, function in [("cec2017", "cec2017-f5-d30"), ("cec2024", "cec2017-f6-d30")]:
        assert load("n.csv", "e", suite=suite).trials[-1].function == function


def test_a_coarsely_printed_entry_changes_nothing_between_two_others():
    flat("e/A_25_10.txt", [397.74] * 51, form="%.8e")
    flat("e/B_25_10.txt", [398.01] * 51, form="%.8e")
    flat("e/C_25_10.txt", [397.74] * 51, form="%.2e")
    results = pickle.loads(pickle.dumps(load("e"))).select(methods="*")
    assert [row["verdict"] for row in results.compare("A")] == ["better", "no difference"]
    assert [row["mean"] for row in results.summary()] == [397.74, 398.01, 398]
    ranks = results.ranks()
    assert [row["friedman_rank"] for row in ranks] == [1, 3, 2]
    assert [row["mean_ties"] for row in ranks] == [1, 0, 1]
    assert results.table().to_markdown().count("**3.98e+02") == 2


def test_the_score_of_2017():
    errors = {"A": (1, 8, 1e9), "B": (4, 2, 0), "C": (4, 9, 0)}
    for method, own in errors.items():
        for name, error in zip(["5_10", "5_100", "2_10"], own, strict=True):
            flat(f"e/{method}_{name}.txt", [error] * 51)
    # The withdrawn F2 is left out. The weights are 0.1 and 0.4.
    sums = {"B": (1.2, 0.65), "A": (3.3, 0.9), "C": (4.0, 1.45)}
    table = load("e").cec_score()
    assert [row["method"] for row in table] == list(sums)
    assert [row["score"] for row in table] == pytest.approx(
        [50 * 1.2 / by_error + 50 * 0.65 / by_rank for by_error, by_rank in sums.values()]
    )
    assert "2 of its 116" in table.notes[0]
    with pytest.raises(ValueError, match="no problem of CEC 2022"):
        load("e").cec_score(2022)


def test_the_score_of_2022_on_the_organisers_example():
    # Table V of their report: twelve trials from best to worst, with seven solved.
    order = "PRQQRPQPRQPR"
    for method in "PQR":
        places = np.array([at for at, own in enumerate(order) if own == method])
        errors = np.tile(np.where(places < 7, 1e-8, places), (16, 1))
        errors[:15] += 1
        spent = np.where(places < 7, 150_000 + places, 200_000)
        save(f"e/{method}_1_10.txt", np.r_[errors, [spent]])
    scores = [(row["method"], row["score"]) for row in load("e").cec_score()]
    assert scores == [("Q", 18), ("P", 16), ("R", 14)]


def test_the_score_of_2024_is_the_u_statistic_of_speed_and_then_error():
    entries = {"A": falling(1000, 25, 0, 900, 1), "B": falling(1000, 25, 0, 700, 2)}
    target = np.mean([errors[-1] for errors in entries.values()])
    keys = []
    for method, errors in entries.items():
        save(f"e/{method}_1.txt", errors)
        sooner = (errors <= target).argmax(axis=0)
        keys.append(np.where(errors[-2] <= target, sooner, 1000 + errors[-1]))
    scores = {row["method"]: row["score"] for row in load("e").cec_score()}
    wins = mannwhitneyu(keys[1], keys[0]).statistic
    assert scores == {"A": wins, "B": 625 - wins}


def test_finer_checkpoints_give_an_entry_no_advantage_over_a_study():
    minionpy = pytest.importorskip("minionpy")
    shifts = Path(minionpy.__file__).with_name("cec_input_data") / "input_data_2022"
    best = np.loadtxt(shifts / "shift_data_1.txt")[:10]

    def solver(objective, *_):
        objective(np.r_[np.zeros((249, 10)), [best], np.zeros((500, 10))])

    problem = cqdds.benchmarks.get("f1", suite="cec2022")
    cqdds.study(problem, solver, 2, 200_000, workers=1, store="s.db", progress=False)
    save("A_1_10.txt", np.c_[[[5, *[1e-8] * 15, 251]] * 4].T)
    table = load("s.db", "A_1_10.txt").cec_score()
    assert [row["score"] for row in table] == [2, 2]
    assert len(table.notes) == 3


def test_select():
    problems, methods = (
        {"F[1]": "F15", "F1": "F16", "F2": "F17"},
        ["pso", "random", "woa"],
    )
    results = cqdds.study(problems, methods, 2, 40, workers=1, progress=False)
    chosen = pickle.loads(pickle.dumps(results.select("F?", ["woa", "p*"])))
    assert (chosen.functions, chosen.methods) == (("F1", "F2"), ("woa", "pso"))
    problems.pop("F[1]")
    fewer = cqdds.study(problems, ["woa", "pso"], 2, 40, workers=1, progress=False)
    assert str(chosen.table()) == str(fewer.table())
    assert chosen.replay("F2", "pso", 1) == fewer.trials[-1]
    assert results.select(["F[1]"]).functions == ("F[1]",)
    with pytest.raises(ValueError, match="'de' matches none of the methods: pso"):
        results.select(methods=["pso", "de"])
    with pytest.raises(ValueError, match="problems is empty"):
        results.select([])
    with pytest.raises(TypeError, match="must be names"):
        results.select(1)


def test_the_command_selects_and_scores(capsys):
    for error, method in enumerate("ABC", 1):
        for dim in (10, 30):
            flat(f"e/{method}_5_{dim}.txt", [error] * 51)
        flat(f"e/{method}_6_30.txt", [error] * 51)
    command = ["compare", "e", "--problems", "* 30D", "--methods", "C", "B"]
    assert main([*command, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert {row["function"] for row in printed["summary"]} == {"F5 30D", "F6"}
    assert printed["reference"] == "C"
    assert [row["error_score"] for row in printed["cec_score"]] == pytest.approx(
        [50, 100 / 3]
    )
    assert main([*command, "--cec-score", "2024"]) == 0
    assert "The score of CEC 2024" in capsys.readouterr().out


def test_the_checkpoints_of_a_constrained_run_are_not_problems_in_silence():
    costs = falling(10, 25)
    costs[0] = 0.5  # it is infeasible at first
    with pytest.warns(UserWarning, match="look like the checkpoints"):
        load(save("A_RC03_F.txt", costs), across="trial")
    assert (
        len(
            load(
                save("A.txt", costs[[3, 8, 1, 5, 9, 0, 7, 2, 6, 4]]), across="trial"
            ).functions
        )
        == 10
    )


@pytest.mark.parametrize(
    ("name", "header", "row", "options"),
    [
        ("t.csv", "method,IndicatorName,IndicatorValue", "A,HV,{}", {}),
        ("t.csv", "method,test_accuracy", "A,{}", {"columns": {"cost": "test_accuracy"}}),
        ("MeanHV.csv", "method,cost", "A,{}", {}),
    ],
)
def test_a_measure_to_maximise_is_doubted_unless_negated(name, header, row, options):
    Path(name).write_text(f"{header}\n{row.format(0.5)}\n")
    with pytest.warns(UserWarning, match="more is better"):
        load(name, **options)
    Path(name).write_text(f"{header}\n{row.format(-0.5)}\n")
    assert load(name, **options).trials[0].cost == -0.5
