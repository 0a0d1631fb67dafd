import json
import re
import shlex
import subprocess
import sys
from html import unescape

import pytest
from helpers import TESTS

import cqdds
from cqdds._cli import main

MODEL = """
import numpy as np
from scipy.optimize import LinearConstraint

import cqdds

def loss(x):
    return np.sum((x - 1.5) ** 2)

def chatty(x):
    print("hello")
    return 1

def broken(x):
    return 1 / 0 if x[0] > 0 else 7

def guess(objective, bounds, budget, rng):
    objective(rng.uniform(*bounds.T))

whole = cqdds.Problem(loss, [(2.5, 9)], name="whole", integrality=True)
fenced = cqdds.Problem(loss, [(0, 9)], constraints=LinearConstraint([1], 3.5))
both = [whole, fenced]
"""


@pytest.fixture
def cli(in_tmp_path, capsys):
    (in_tmp_path / "model.py").write_text(MODEL)

    def cli(command, code=0):
        assert main(shlex.split(command)) == code
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in command else printed

    return cli


def test_list(cli):
    assert "F9    rastrigin" in cli("list").out
    listing = cli("list --json")
    assert (len(listing["benchmarks"]), len(listing["methods"])) == (23, 17)


def test_run_a_benchmark(cli):
    result = cli(
        "run rastrigin --dim 4 --shift 2 --method cqdds:agents=9,weights=sorted --json"
    )
    settings = cqdds.CQDDS(agents=9, weights="sorted")
    expected = cqdds.minimize(
        cqdds.benchmarks.get("F9", 4, 2), method=settings, rng=result["seed"]
    )
    assert (result["x"], result["fun"]) == (expected.x.tolist(), expected.fun)
    assert "best cost    -1.03162845349" in cli("run F16 --seed 0").out


def test_run_the_users_function(cli):
    result = cli("run model.py:loss --bounds=-5:5 --dim 10 --target 1e-12 --json")
    assert result["x"] == pytest.approx([1.5] * 10, abs=1e-5)
    result = cli("run model.py:loss --bounds=0:1,2:3 --maxfev 1e2 --workers 2 --json")
    assert result["x"] == pytest.approx([1, 2], abs=0.01)
    assert cli("run model.py:chatty --bounds=0:1 --maxfev 3 --json")["nfev"] == 3


def test_a_failing_function_still_shows_its_best(cli):
    printed = cli("run model.py:broken --bounds=-1:1 --x0=-1 --seed 0", code=1)
    assert "ZeroDivisionError" in printed.err
    assert "best cost    7" in printed.out


def test_the_groups_of_methods_cover_every_listed_one(capsys):
    def methods_of(*groups):
        options = [
            "--problems",
            "F16",
            "--trials",
            "1",
            "--maxfev",
            "60",
            "--workers",
            "1",
        ]
        assert main(["study", *options, "--json", "--quiet", "--methods", *groups]) == 0
        return [row["method"] for row in json.loads(capsys.readouterr().out)["summary"]]

    assert len(methods_of("all")) == 12
    both = methods_of("all", "baselines")
    assert both[12:] == ["de", "lshade", "jso", "cmaes", "gwo"]
    assert main(["list", "--json"]) == 0
    assert set(both) == set(json.loads(capsys.readouterr().out)["methods"])


def test_a_users_module_may_have_a_methods_name(tmp_path, monkeypatch, capsys):
    (tmp_path / "woa.py").write_text("def search(f, *_):\n    f([0, 0])\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    options = [
        "--problems",
        "F16",
        "--trials",
        "1",
        "--workers",
        "1",
        "--json",
        "--quiet",
    ]
    assert main(["study", *options, "--methods", "woa:search", "woa:agents=5"]) == 0
    rows = json.loads(capsys.readouterr().out)["summary"]
    assert [row["nfev"] for row in rows] == [1, 2000]


def test_study_then_compare(cli, in_tmp_path):
    command = (
        "study --problems model.py:loss F16 --bounds=-5:5 --dim 2 --trials 5 --maxfev 200"
    )
    studied = cli(
        f"{command} --methods adaptive model.py:guess --store s.db --workers 1 --json"
    )
    assert [row["verdict"] for row in studied["compare"]] == ["better", "better"]
    assert cli("compare s.db --json") == studied
    assert "Report: out" in cli("compare s.db --out out --reference model.py:guess").out
    assert cli("compare out/trials.csv --json") == studied


def test_study_of_the_users_problems(cli):
    options = "--methods adaptive --trials 2 --maxfev 300 --workers 1 --json"
    summary = cli(f"study --problems model.py:both {options}")["summary"]
    assert {row["function"]: row["best"] for row in summary} == pytest.approx(
        {"whole": 2.25, "loss": 4}, abs=1e-2
    )


def test_a_users_method_through_bbob_to_a_report(cli, in_tmp_path):
    pytest.importorskip("ioh")
    command = (
        "study --suite bbob --problems f1 --instances 1-2 --dim 2 --trials 2 --maxfev 50 "
        "--methods model.py:guess random --store s.db --json"
    )
    studied = cli(f"{command} --out out --workers 2")
    names = [row["function"] for row in studied["summary"][::2]]
    assert names == ["bbob-f1-i1-d2", "bbob-f1-i2-d2"]
    page = (in_tmp_path / "out" / "report.html").read_text("utf-8")
    assert [row["biased"] for row in studied["centre_bias"]] == [False, False]
    assert cli(f"{command} --centre-bias") == studied
    assert cli(command) == studied | {"centre_bias": None}
    assert "bbob-f1-i2-d2" in page
    assert len(cli("list --suite bbob --json")["benchmarks"]) == 24
    run = cli("run f1 --suite bbob --instance 2 --dim 2 --seed 0 --maxfev 999 --json")
    assert run["fun"] == pytest.approx(394.48)


def test_a_method_takes_the_name_that_it_is_given(cli, in_tmp_path):
    (in_tmp_path / "k=2.py").write_text(MODEL)
    command = "study --problems F16 --trials 1 --maxfev 20 --workers 1 --json --methods"
    methods = "Mine=model.py:guess 'PSO (n=4)=pso:agents=4' sca:agents=4 k=2.py:guess"
    studied = cli(f"{command} {methods} --reference Mine")
    costs = {row["method"]: row["best"] for row in studied["summary"]}
    assert list(costs) == ["Mine", "PSO (n=4)", "sca:agents=4", "k=2.py:guess"]
    same = cqdds.study("F16", {"PSO (n=4)": cqdds.PSO(agents=4)}, 1, 20, workers=1)
    assert costs["PSO (n=4)"] == same.trials[0].cost


def test_the_documented_recipe_reaches_a_verdict(cli, in_tmp_path):
    pytest.importorskip("ioh")
    manual = (TESTS.parent / "docs" / "commands.md").read_text("utf-8")
    (recipe,) = re.findall(r"```sh\ncqdds (study .*?)\n```", manual, re.S)
    command = recipe.replace("\\\n", "") + " --problems f1 --no-centre-bias --workers 1"
    printed = cli(command).out
    assert "worse" in printed
    assert "too few trials" not in printed
    page = (in_tmp_path / "report" / "report.html").read_text("utf-8")
    assert shlex.split(unescape(page.rpartition("<pre>")[2].partition("</pre>")[0])) == [
        "cqdds",
        *shlex.split(command),
    ]


def test_study_reports_failures(cli):
    printed = cli(
        "study --problems model.py:broken --bounds=1:2 --trials 2 --workers 1", code=1
    )
    assert "4 trials failed" in printed.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run F99", "unknown benchmark"),
        ("run model.py:loss", "needs bounds"),
        ("run model.py --bounds=0:1", "as in model.py:loss"),
        ("run model.py:gain --bounds=0:1", "no function called 'gain'"),
        ("run other.py:loss --bounds=0:1", "no file other.py"),
        ("run model.py:loss --bounds=0..1", "--bounds must be"),
        ("run model.py:loss --bounds=0:1,0:1 --dim 3", "2 pairs"),
        ("run F1 --method pso:speed=3", "a setting of pso"),
        ("run F1 --maxfev 0", "maxfev must be at least 1"),
        ("run model.py:both", "stands for 2 problems"),
        ("run model.py:whole --dim 3", "--dim is 3"),
        ("study --suite cec2017 --dim 5", "10, 30, 50 or 100 variables"),
        ("study --suite bbob --instances 1..5", "--instance must be like"),
        ("study --instances 2", "--instance is for --suite bbob"),
        ("study --problems model.py:both model.py:whole", "two problems are called"),
        ("study --methods A=pso A=sca", "two methods are called 'A'"),
        ("study --methods A=all", "name one method"),
        ("study --methods =pso", "name one method"),
        ("study --reference pso", "--reference must be one of"),
        ("study --scheduler tcp://127.0.0.1:1", 'pip install "cqdds[dask]"'),
        ("compare nothing.csv", "nothing.csv"),
        ("reproduce --out model.py", "model.py"),
    ],
)
def test_bad_input_is_one_line(cli, monkeypatch, command, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    (line,) = cli(command, code=2).err.splitlines()
    assert message in line


def test_as_a_module(tmp_path):
    command = [sys.executable, "-m", "cqdds", "--version"]
    printed = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert printed.stdout == f"cqdds {cqdds.__version__}\n"
