"""`cqdds list`."""

import argparse

from cqdds import _core, benchmarks
from cqdds._analysis.table import Table
from cqdds._cli import json_output
from cqdds._methods import catalogue


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--suite", choices=benchmarks._ALL_SUITES, default="classic")
    json_output.add_option(parser)


def main(options: argparse.Namespace) -> int:
    functions = Table(
        ("name", "title", "dim", "bounds", "minimum"),
        [
            (f.name, f.title, f.dim, _as_option(f), f.minimum)
            for f in benchmarks.suite(options.suite)
        ],
    )
    methods = {name: dict(vars(settings)) for name, settings in catalogue.METHODS.items()}
    if options.json:
        json_output.write(
            {"benchmarks": functions, "methods": methods, "simd": _core.INSTRUCTION_SET}
        )
        return 0
    rows = [
        (name, ",".join(f"{field}={value}" for field, value in fields.items()))
        for name, fields in methods.items()
    ]
    print(functions, Table(("method", "settings"), rows), sep="\n\n")
    print("\nTwo searches of the default method also run alone: local and surrogate.")
    print(f"\nInstruction set: {_core.INSTRUCTION_SET}")
    return 0


def _as_option(function: benchmarks.Benchmark) -> str:
    """Format the bounds as `--bounds` takes them, shortened to two pairs."""
    pairs = [f"{low:.5g}:{high:.5g}" for low, high in function.bounds]
    if len(set(pairs)) == 1:
        return pairs[0]
    return ",".join(pairs if len(pairs) <= 2 else [*pairs[:2], "..."])
