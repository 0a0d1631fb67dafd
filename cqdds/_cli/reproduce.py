"""`cqdds reproduce`."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from cqdds import _core
from cqdds._base import checks
from cqdds._cli import arguments
from cqdds._paper import reproduce as paper
from cqdds._workers import backends


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("report"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a smaller report")
    arguments.add_trial_options(parser)


def main(options: argparse.Namespace) -> int:
    seed = checks.count("--seed", options.seed, 0)
    with ExitStack() as stack:
        path, findings = paper.reproduce(
            options.out,
            paper.QUICK if options.quick else paper.Scope(),
            seed,
            backends.checked(arguments.workers(options, stack)),
            progress=not options.quiet,
        )
    print(*findings, f"Instruction set: {_core.INSTRUCTION_SET}", sep="\n")
    print(f"Report: {path}")
    return 0
