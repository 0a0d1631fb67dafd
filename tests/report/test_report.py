import csv
import math
import shlex
import sys
from base64 import b64decode
from functools import partial
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import cqdds
from cqdds import plots
from cqdds._analysis.table import Table
from cqdds._cli import main
from cqdds._paper import experiment
from cqdds._paper.reproduce import Scope
from cqdds._report import figures
from cqdds._report.page import Page
from cqdds._storage.trial import Trial


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links, self.tables = [], [], [], []
        self.folded, self._is_folded, self._in_cell = [], False, False
        self.feed(path.read_text(encoding="utf-8"))
        self.conclusion = self.texts[3]  # after the title, the style and the heading

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self._is_folded |= tag == "details"
        self._in_cell |= tag == "td"
        if tag == "table":
            self.tables.append([])
        elif tag == "td":
            self.tables[-1].append("")

    def handle_endtag(self, tag):
        self._is_folded &= tag != "details"
        self._in_cell &= tag != "td"

    def handle_data(self, text):
        if not text.strip():
            return
        self.texts.append(text)
        self.folded += [text] * self._is_folded
        if self._in_cell:
            self.tables[-1][-1] += text

    def fact(self, name):
        return self.texts[self.texts.index(name) + 1]

    def assert_each_figure_is_saved(self, folder):
        shown = [link for link in self.links if not link.startswith("#")]
        saved = [path.read_bytes() for path in folder.glob("figures/*.svg")]
        assert sorted(saved) == sorted(
            b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in shown
        )
        assert all(ElementTree.fromstring(svg).tag.endswith("svg") for svg in saved)
        assert self.tags[: self.tags.index("nav")].count("img") == 1
        return len(saved)


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_small_reproduction(tmp_path, capsys, monkeypatch):
    scope = Scope(("F9", "F16"), 2, 2, 100, claim_trials=31)
    monkeypatch.setattr("cqdds._paper.reproduce.QUICK", scope)
    assert main(["reproduce", "--quick", "--workers=2", "--out", str(tmp_path)]) == 0
    ranking = capsys.readouterr().out.partition("equal budgets:")[2]
    assert ranking.index("adaptive") < ranking.index("cqdds")
    page = Parsed(tmp_path / "report.html")
    # Figures 1-4, four kinds of panel of which three have legends, two large figures and
    # four sensitivity plots for each reading.
    assert page.assert_each_figure_is_saved(tmp_path) == 4 + 4 * 2 + 3 + 2 + 8
    assert max(cells.count("") for cells in page.tables) == 1  # the reference's own tally
    assert (page.conclusion.count(". "), "of 23 functions" in page.conclusion) == (
        2,
        True,
    )
    assert (
        page.texts[-1]
        == f"cqdds reproduce --quick --workers=2 --out {shlex.quote(str(tmp_path))}"
    )
    for number in range(9, 20):
        assert any(text.startswith(f"Table {number}:") for text in page.texts)

    summary = rows_of(tmp_path / "summary.csv")
    assert list(summary[0]) == ["function", "method", "mean", "best", "std", "nfev"]
    assert {row["method"] for row in summary} == set(experiment.LABELS)
    for reading in "cqdds", "cqdds-fitted":
        assert sum(row["method"] == reading for row in summary) == 23
    assert {row["trials"] for row in rows_of(tmp_path / "tables" / "agreement.csv")} == {
        *("30", "2")
    }
    assert {row["nfev"] for row in summary} == {"1098", "1050", "50000"}

    verdicts = {
        (r["function"], r["method"]): r["verdict"]
        for r in rows_of(tmp_path / "tables" / "table-11.csv")
    }
    assert verdicts["F8", "cqdds-fitted"] == verdicts["F12", "cqdds"] == "higher"
    assert verdicts["F9", "qpso-one-agent"] == "agrees"
    opening = page.texts[: page.texts.index("Part 1: the paper's experiment")]
    for question in "Does the Chebyshev map beat plain QDDS?", "Does the δ update help":
        at = next(i for i, text in enumerate(opening) if text.startswith(question))
        assert opening[at + 1].startswith("As printed: ")
        assert opening[at + 2].startswith("In the fitted reading: ")
    claims = rows_of(tmp_path / "tables" / "claims.csv")
    assert [float(row["low"]) > 1 for row in claims] == [True, False, True, True]
    assert len(rows_of(tmp_path / "tables" / "proposals.csv")) == 15
    assert {path.suffix for path in tmp_path.glob("tables/table-15.*")} == {
        ".csv",
        ".md",
        ".tex",
    }


def test_awkward_names_and_costs(tmp_path):
    names = ["<script>alert(1)</script>", r"$\nope$ 方法", "_x"]
    costs = [[1e200, 3e200], [math.inf, -1e-200], [5.0]]
    trials = [
        Trial("<b>f</b>", name, n, cost)
        for name, own in zip(names, costs, strict=True)
        for n, cost in enumerate(own)
    ]
    trials.append(Trial("g", names[0], 0, math.nan, error="<img src=x>"))
    page = Parsed(cqdds.Results(trials).report(tmp_path))
    assert not {"script", "b"} & set(page.tags)
    page.assert_each_figure_is_saved(tmp_path)
    assert {*names, "<b>f</b>", "<img src=x>"} <= set(page.texts)


def test_a_report_without_matplotlib_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.warns(UserWarning, match=r'pip install "cqdds\[plot\]"'):
        path = cqdds.Results([Trial("f", "m", 0, 1.0)]).report(tmp_path)
    assert "img" not in Parsed(path).tags


def test_the_report_of_a_study(tmp_path):
    results = cqdds.study(
        ["F16", "F17"], ["pso", "sca", "random"], 2, 90, 0, 1, progress=False
    )
    columns = ("method", "loss", "low", "high", "biased", "verdict")
    results.centre_bias = Table(
        columns, [("sca", 3.0, 2.0, 4.0, True, "sca is <biased>.")]
    )
    page = Parsed(results.report(tmp_path))
    assert {
        *("Ranks", "Targets reached (ECDF)", "Expected running times"),
        *("sca is <biased>.", "too few trials", results.table().to_latex()),
    } <= set(page.texts)
    assert any("Iman-Davenport" in text for text in page.texts)
    assert page.assert_each_figure_is_saved(tmp_path) == 2 + 2 * (2 + 1)
    assert (tmp_path / "figures" / "ecdf.pdf").read_bytes().startswith(b"%PDF")
    assert rows_of(tmp_path / "tables" / "centre-bias.csv")[0]["biased"] == "True"


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The page without its figures, which take most of the time."""
    monkeypatch.setattr(figures, "_can_draw", lambda page: False)
    return lambda results, *reference: Parsed(results.report(tmp_path, *reference))


def test_the_entries_of_a_competition_get_its_score(report, tmp_path):
    (entries := tmp_path / "entries").mkdir()
    errors = np.linspace(9, 1, 14)[:, None] + np.arange(51) / 100
    for name, scale in ("A", 1), ("B", 2):
        np.savetxt(entries / f"{name}_5_10.txt", scale * errors)
    page = report(cqdds.Results.load(entries, suite="cec2017"))
    assert "The competition's score" in page.texts
    rows = rows_of(tmp_path / "tables" / "cec-score.csv")
    assert [(row["method"], float(row["score"])) for row in rows] == [
        ("A", 100),
        ("B", 50),
    ]


def test_errors_are_shown_where_minima_are_known(report, tmp_path):
    trials = [
        Trial(function, "m", n, 3000 + error, _minimum=minimum)
        for function, minimum in [("known", 3000), ("open", None)]
        for n, error in enumerate([2**-10, 2**-9, 2**-8])
    ]
    page = report(cqdds.Results(trials))
    errors, costs, for_paper = page.tables
    assert (errors[0][:9], costs[0][:4]) == ("0.0019531", "3000")
    assert [cell[:8] for cell in for_paper] == ["2.28e-03", "3.00e+03"]
    assert any("error (cost on open, with no" in text for text in page.texts)
    (row,) = rows_of(tmp_path / "tables" / "errors.csv")
    assert (row["function"], float(row["best"])) == ("known", 2**-10)


@pytest.mark.parametrize(("problems", "is_folded"), [(3, False), (30, True)])
def test_only_long_tables_are_folded(report, problems, is_folded):
    page = report(cqdds.Results(Trial(f"f{n}", "m", 0, 1.0) for n in range(problems)))
    assert page.folded.count("f2") == is_folded * page.texts.count("f2")
    assert "f2" in page.texts


def test_a_report_ends_with_a_call_that_repeats_it(report, tmp_path):
    def search(objective, bounds, budget, rng):
        objective(rng.uniform(*bounds.T))

    problems = ["F16", cqdds.benchmarks.get("F1", 3, shift=2)]
    problems += cqdds.benchmarks.suite("bbob", 2, instance=4)[:1]
    methods = {"it's": cqdds.PSO(agents=5), "plain": "adaptive", "own": search}
    seeds = np.random.default_rng(1)
    first = cqdds.study(problems, methods, 2, 40, seeds, 1, progress=False)
    page = report(first, "own")
    assert (page.fact("Budget"), page.fact("Trials")[:2]) == ("40 evaluations", "2 ")
    assert page.fact("Version").startswith(f"cqdds {cqdds.__version__}, NumPy")
    written = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    names = {"cqdds": cqdds, "search": search}
    exec(page.texts[-1].replace("trials=", "workers=1, trials="), names)
    assert names["results"].trials == first.trials
    assert (tmp_path / "report.html").read_bytes() == written


def test_loaded_results_give_what_each_file_knows_of_its_terms(report, in_tmp_path):
    cqdds.study("F16", "pso", 2, None, 7, 1, "s.db", maxiter=3, progress=False)
    (in_tmp_path / "t.csv").write_text("function,method,cost,nfev\nF16,DE,-1,1500\n")
    page = report(cqdds.Results.load("s.db", "t.csv"))
    assert page.fact("Seed") == "7 for pso; not known for DE"
    assert page.fact("Budget") == "3 iterations for pso; up to 1,500 evaluations for DE"
    assert "Evaluations spent" in page.texts


def test_the_conclusion_warns_of_unequal_budgets(report, in_tmp_path):
    study = partial(cqdds.study, "F16", trials=2, workers=1, progress=False)
    assert "not equal work" in report(study(["pso", "cqdds"], maxiter=3)).conclusion
    assert "doubt" not in report(study("pso", maxfev=50, store="a.db")).conclusion
    study("sca", maxfev=90, store="b.db")
    with pytest.warns(UserWarning, match="budget"):
        assert "leave a doubt" in report(cqdds.Results.load("a.db", "b.db")).conclusion


def test_a_panel_owes_nothing_to_those_before_it(tmp_path, monkeypatch):
    curve = np.array([9.0, 5, 4, 2])
    results = cqdds.Results(
        Trial(name, "m", n, scale, 5, _curve=curve * scale * (n + 1))
        for name, scale in [("large", 1e9), ("negative", -3.0), ("small", 1e-4)]
        for n in range(3)
    )
    drawn = []
    monkeypatch.setattr(
        Page, "panels", lambda _, svgs, legend: drawn.append([*svgs.values()])
    )
    page = Page(tmp_path, "")
    curves = [partial(plots.convergence, results, name) for name in results.functions]
    surfaces = [
        partial(plots.surface, cqdds.benchmarks.get(name)) for name in ("F1", "F16")
    ]
    for painters, projection in [(curves, None), (curves[:2], None), (surfaces, "3d")]:
        figures.add_panels(page, "a", painters, projection=projection)
        figures.add_panels(page, "a", painters[-1:], projection=projection)
        assert drawn[-2][-1] == drawn[-1][0]


def test_costs_that_are_all_infinite_or_all_the_minimum(tmp_path):
    problems = {
        "hopeless": cqdds.Problem(lambda x: math.inf, [(0, 1)]),
        "flat": cqdds.Problem(lambda x: 0, [(0, 1)], minimum=0),
    }
    results = cqdds.study(problems, "random", 2, 9, workers=1, progress=False)
    page = Parsed(results.report(tmp_path))
    assert page.assert_each_figure_is_saved(tmp_path) == 2 + 2 * (2 + 1)
