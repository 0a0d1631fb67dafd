import json
import shlex
import subprocess
import sys

import pytest

import cqdds
from cqdds._cli import main

MODEL = """
import numpy as np

def loss(x):
    return np.sum((x - 1.5) ** 2)

def chatty(x):
    print("hello")
    return 1

def broken(x):
    return 1 / 0 if x[0] > 0 else 7

def guess(objective, bounds, budget, rng):
    objective(rng.uniform(*bounds.T))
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
    assert (len(listing["benchmarks"]), len(listing["methods"])) == (23, 12)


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
