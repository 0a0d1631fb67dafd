"""`cqdds compare`."""

import argparse

from cqdds._analysis.competitions import LOADABLE_SUITES
from cqdds._analysis.reading import vocabulary
from cqdds._cli import statistics
from cqdds._study.results import Results


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="stores, tables, and files or folders of CEC's, COCO's or IOHprofiler's",
    )
    add("--encoding", help="of CSV files that are not Unicode, such as cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="if a file is ambiguous")
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=TITLE",
        help=f"what a column holds; the roles are {', '.join(vocabulary.NAMEABLE)}",
    )
    add(
        "--across",
        choices=vocabulary.ACROSS,
        help="what each column stands for, if there are many columns of costs",
    )
    add("--suite", choices=LOADABLE_SUITES, help="whose functions F1, F2... are")
    for held in ("errors", "costs"):
        add(
            f"--{held}",
            action="append",
            default=[],
            metavar="FILE",
            help=f"a file or folder whose numbers are {held}",
        )
    for kind, example in [("problems", "'* 30D'"), ("methods", "'jSO*'")]:
        add(
            f"--{kind}",
            nargs="+",
            metavar="NAME",
            help=f"keep only these {kind}; a name may be a pattern, such as {example}",
        )
    statistics.add_options(parser)


def main(options: argparse.Namespace) -> int:
    columns: dict[str, list[str]] = {}
    for text in options.column:
        role, is_named, title = text.partition("=")
        if not is_named:
            raise ValueError(f"--column must be like cost=best_f; got {text!r}")
        columns.setdefault(role, []).append(title)
    results = Results.load(
        *options.files,
        encoding=options.encoding,
        decimal=options.decimal,
        columns=columns,
        across=options.across,
        suite=options.suite,
        errors=options.errors,
        costs=options.costs,
    )
    if options.problems or options.methods:
        results = results.select(options.problems, options.methods)
    statistics.show(results, options)
    return 0
