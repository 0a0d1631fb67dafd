"""The statistics that `cqdds study` and `cqdds compare` print."""

import argparse
import sys
from pathlib import Path

from cqdds._analysis import analysis, cec_score, rank_tests, ranking
from cqdds._analysis.table import Table, shown
from cqdds._cli import json_output
from cqdds._study.results import Results


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--reference", metavar="METHOD", help="tested against the others")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write a report here")
    parser.add_argument(
        "--cec-score",
        type=int,
        choices=cec_score.YEARS,
        metavar="YEAR",
        help="score by this CEC competition's rule; by default that of the entries",
    )
    json_output.add_option(parser)


def show(results: Results, options: argparse.Namespace) -> None:
    reference = options.reference or results.methods[0]
    comparison = results.compare(reference)
    score = None
    year = options.cec_score or cec_score.default_year(results._grid)
    if options.cec_score or (year and len(results.methods) > 1):
        score = cec_score.score_table(results._grid, year)
    report = None if options.out is None else results.report(options.out, reference)
    if failures := results.failures:
        print(f"cqdds: {len(failures)} trials failed and are left out:", file=sys.stderr)
        reasons = dict.fromkeys(
            f"  {t.method} on {t.function}: {t.error}" for t in failures
        )
        print(*map(shown, list(reasons)[:20]), sep="\n", file=sys.stderr)
    for source in results.sources:
        print(shown(source), file=sys.stderr if options.json else sys.stdout)
    if options.json:
        json_output.write(_as_json(results, reference, comparison) | {"cec_score": score})
        return
    _print_tables(results, reference, comparison)
    if score:
        print(f"\n{score}")
    if report:
        print(f"\nReport: {report}")


def _as_json(results: Results, reference: str, comparison: Table) -> dict[str, object]:
    return {
        "summary": results.summary(),
        "reference": reference,
        "compare": comparison,
        "ranks": results.ranks(),
        "left_out": ranking.left_out(results._grid),
        "friedman": rank_tests.overall_test(results._grid),
        "pairs": results.pairs(),
        "centre_bias": results.centre_bias,
    }


def _print_tables(results: Results, reference: str, comparison: Table) -> None:
    summary, ranks, pairs = results.summary(), results.ranks(), results.pairs()
    grid = results._grid
    # Five digits of a suite's costs would show little but its minima.
    if all(
        grid.resolutions[f].solved and grid.minimum(f) is not None for f in grid.functions
    ):
        summary = analysis.summary(grid, of_errors=True)
        summary.notes = ("These are errors above the minimum; up to 1e-8 counts as 0.",)
    if results.sources:
        print()
    print(summary)
    if comparison:
        print(f"\n{shown(reference)} against each other method:\n{comparison}")
    if pairs:
        columns = ranks.columns[:5]
        print(f"\n{Table(columns, ([row[c] for c in columns] for row in ranks))}")
        print(f"\nEach pair, across the problems:\n{pairs}")
    elif ranks.notes:
        print("", *map(shown, ranks.notes), sep="\n")
    if results.centre_bias:
        print("\nCentre bias:")
        print(*(shown(row["verdict"]) for row in results.centre_bias), sep="\n")
