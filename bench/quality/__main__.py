"""`python -m bench.quality [bbob] [cec] [ablation]`: our scores beside the peers'."""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import rankdata

import cqdds
from bench.quality import store
from bench.quality.meter import TARGETS
from bench.quality.peers import PEERS, SLOW_PEERS
from bench.quality.problems import (
    FUNCTIONS,
    Case,
    Meter,
    Outcome,
    checkpoints,
    run,
)
from cqdds._analysis.table import Table

ABLATIONS = {
    "as shipped": cqdds.Adaptive(),
    "Gaussian steps": cqdds.Adaptive(steps="gaussian"),
    "plain weights": cqdds.Adaptive(weights="plain"),
    **{
        f"no {phase} phase": cqdds.Adaptive(without=phase)
        for phase in ("line", "swarm", "survey", "hop", "well")
    },
}
GROUPS = {
    "separable (1-5)": range(1, 6),
    "unimodal (6-14)": range(6, 15),
    "multimodal, structured (15-19)": range(15, 20),
    "multimodal, weak structure (20-24)": range(20, 25),
}


def _solve(settings: cqdds.Adaptive, meter: Meter, rng: np.random.Generator) -> None:
    cqdds.minimize(
        meter, meter.case.bounds, method=settings, maxfev=meter.remaining, rng=rng
    )


@cache
def _ours(settings: cqdds.Adaptive, cases: tuple[Case, ...]) -> dict[Case, Outcome]:
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(partial(run, partial(_solve, settings)), cases, chunksize=2)
        return dict(zip(cases, outcomes, strict=True))


def _everyone(cases: list[Case]) -> dict[str, dict[Case, Outcome]]:
    """Our outcomes, and those of each peer on the cases that it has."""
    table = {"cqdds": _ours(cqdds.Adaptive(), tuple(cases))}
    for peer in PEERS:
        stored = store.load(peer)
        if found := {case: stored[case] for case in cases if case in stored}:
            table[peer] = found
    return table


def _score(outcomes: dict[Case, Outcome], functions: Sequence[int] = range(25)) -> float:
    reached = [
        o.reached[-1] for case, o in outcomes.items() if case.function in functions
    ]
    return round(float(np.mean(reached)) / len(TARGETS), 3)


def bbob(instances: range, plot: Path | None) -> None:
    scores: dict[str, dict[str, float]] = {}
    columns = []
    for budget in store.BBOB_BUDGETS:
        for dim in store.BBOB_DIMS:
            columns.append(f"n = {dim}, {budget:,} n")
            table = _everyone(store.cases("bbob", dim, budget, instances))
            first_half = {
                c: o for c, o in table["cqdds"].items() if c.instance in instances[:5]
            }
            for name, outcomes in (
                table | {"cqdds, first five instances": first_half}
            ).items():
                scores.setdefault(name, {})[columns[-1]] = _score(outcomes)
    rows = [(name, *map(row.get, columns)) for name, row in scores.items()]
    print(Table(["method", *columns], rows).to_markdown())

    table = _everyone(store.cases("bbob", 10, 10000, instances))
    by_function = [
        (name, *(_score(o, [f]) for f in range(15, 25))) for name, o in table.items()
    ]
    print(
        Table(
            ["n = 10, 10,000 n", *(f"f{f}" for f in range(15, 25))], by_function
        ).to_markdown()
    )
    if plot:
        _plot(table, plot)


def _plot(table: dict[str, dict[Case, Outcome]], path: Path) -> None:
    figure = Figure((7.5, 4.2), layout="constrained")
    ax = figure.add_subplot(xscale="log", ylim=(0, 1), title="BBOB, 10 variables")
    for name, outcomes in table.items():
        shares = np.mean([o.reached for o in outcomes.values()], axis=0) / len(TARGETS)
        style = {"color": "black", "linewidth": 2.5} if name == "cqdds" else {}
        ax.plot(checkpoints(next(iter(outcomes))), shares, label=name, **style)
    ax.set(
        xlabel="evaluations, of a budget of 100,000", ylabel="share of targets reached"
    )
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=110)


def _mean_errors(outcomes: dict[Case, Outcome]) -> list[float]:
    """For each function, to four digits, so that one local minimum is one value."""
    errors: dict[int, list[float]] = {}
    for case, outcome in outcomes.items():
        errors.setdefault(case.function, []).append(outcome.error)
    return [float(f"{np.mean(errors[function]):.4g}") for function in sorted(errors)]


def _mean_ranks(errors: dict[str, list[float]]) -> dict[str, float]:
    ranks = rankdata(list(errors.values()), axis=0).mean(axis=1).round(2)
    return dict(zip(errors, ranks.tolist(), strict=True))


def cec(instances: range) -> None:
    for suite in store.CEC_SUITES:
        table = _everyone(store.cec_cases(suite, instances))
        errors = {name: _mean_errors(outcomes) for name, outcomes in table.items()}
        by_function = zip(FUNCTIONS[suite], *errors.values(), strict=True)
        print(Table([suite, *errors], by_function).to_markdown())
        of_four = _mean_ranks({k: v for k, v in errors.items() if k not in SLOW_PEERS})
        rows = [(k, of_four.get(k), rank) for k, rank in _mean_ranks(errors).items()]
        print(Table(["mean rank", "with minionpy's", "with all"], rows).to_markdown())


def ablation(instances: range) -> None:
    rows = []
    for name, settings in ABLATIONS.items():
        short, long = (
            _ours(settings, tuple(store.cases("bbob", 10, budget, instances)))
            for budget in store.BBOB_BUDGETS
        )
        rows.append(
            (
                name,
                _score(short),
                _score(long),
                *(_score(long, g) for g in GROUPS.values()),
            )
        )
    print(Table(["variant", "1,000 n", "10,000 n", *GROUPS], rows).to_markdown())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bbob", "cec", "ablation"])
    parser.add_argument("--tuning", action="store_true", help="instances 1-5, not 6-15")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    options = parser.parse_args()
    instances = store.TUNING_INSTANCES if options.tuning else store.REPORT_INSTANCES
    parts = {"bbob": partial(bbob, plot=options.plot), "cec": cec, "ablation": ablation}
    for part in options.parts:
        parts[part](instances)


if __name__ == "__main__":
    main()
