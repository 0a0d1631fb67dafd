"""`cqdds run`."""

import argparse
import secrets
import sys
import traceback
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from cqdds._api.minimize import minimize
from cqdds._cli import arguments


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("function", help="a benchmark (F9, rastrigin) or your own (model.py:loss)")
    arguments.add_problem_options(parser)
    add("--method", default="adaptive", help="a name, or as cqdds:agents=20,k=4")
    add("--maxtime", type=float, metavar="SECONDS")
    add("--target", type=float, metavar="COST", help="stop at this cost")
    add("--stall", type=int, metavar="N", help="stop after N idle iterations")
    add("--x0", metavar="X,Y,...", help="a point to start from")
    add("--seed", "--rng", type=int, help="drawn and shown if not given")
    add("--workers", type=int, default=1, metavar="N", help="processes; -1 for all cores")
    add("--checkpoint", metavar="FILE", help="save here, and resume from here")
    add("--progress", action="store_true", help="show a progress bar")
    arguments.add_json_option(parser)


def main(options: argparse.Namespace) -> int:
    seed = options.seed
    if seed is None and options.checkpoint is None:
        seed = secrets.randbits(32)
    # Whatever the user's function prints must not get into the JSON.
    with redirect_stdout(sys.stderr if options.json else sys.stdout):
        result, code = _minimize(options, seed)
    if options.json:
        arguments.print_json({"function": options.function, **result, "seed": seed})
        return code
    x = np.array2string(result.x, precision=10, separator=", ", prefix=" " * 13)
    for label, value in {
        "function": options.function,
        "method": result.method,
        "seed": seed,
        "best cost": f"{result.fun:.12g}",
        "at x": x,
        "evaluations": f"{result.nfev} in {result.nit} iterations",
        "ended": result.message,
    }.items():
        if value is not None:
            print(f"{label:<13}{value}")
    return code


def _minimize(options: argparse.Namespace, seed: int | None) -> tuple[Any, int]:
    """The result, even of a run that was cut short, and the exit code."""
    function, bounds = arguments.problem(options.function, options)
    passed = ("maxfev", "maxiter", "maxtime", "target", "stall", "workers", "checkpoint")
    try:
        result = minimize(
            function,
            bounds,
            method=arguments.method(options.method),
            x0=None if options.x0 is None else _point(options.x0),
            rng=seed,
            progress=options.progress,
            **{name: getattr(options, name) for name in passed},
        )
    except (Exception, KeyboardInterrupt) as error:
        if not hasattr(error, "cqdds_result"):
            raise
        if isinstance(error, KeyboardInterrupt):
            return error.cqdds_result, 130
        traceback.print_exc()
        return error.cqdds_result, 1
    return result, 0 if result.success else 1


def _point(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--x0 must be numbers between commas; got {text!r}") from None
