"""`cqdds run`."""

import argparse
import secrets
import traceback
from contextlib import ExitStack
from typing import Any

import numpy as np

from cqdds._api.minimize import minimize
from cqdds._cli import arguments, json_output
from cqdds._workers.output import stdout_to_stderr

# The options that go to `minimize` unchanged.
_PASSED_ON = (
    "maxfev",
    "maxiter",
    "maxtime",
    "target",
    "stall",
    "noisy",
    "batch",
    "asynchronous",
    "timeout",
    "on_error",
    "checkpoint",
    "progress",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("function", help="a benchmark (F9, rastrigin) or your own (model.py:loss)")
    arguments.add_problem_options(parser)
    add("--method", default="adaptive", help="a name, or as cqdds:agents=20,k=4")
    add("--maxtime", type=float, metavar="SECONDS")
    add("--target", type=float, metavar="COST", help="stop at this cost")
    add("--stall", type=int, metavar="N", help="stop after N idle iterations")
    add("--x0", metavar="X,Y,...", help="a point to start from; it needs no --bounds")
    add("--f0", type=float, metavar="COST", help="the known cost of --x0")
    add("--seed", "--rng", type=int, help="drawn and shown if not given")
    add("--noisy", action="store_true", help="each cost is a sample: minimise its mean")
    arguments.add_worker_options(parser, default=1)
    add("--batch", type=int, metavar="N", help="points in each round")
    add("--asynchronous", action="store_true", help="refill each worker when it is free")
    add("--timeout", type=float, metavar="SECONDS", help="for one evaluation")
    add(
        "--on-error",
        choices=("raise", "skip"),
        help="skip counts an exception, time-out or dead worker as the worst cost",
    )
    add("--checkpoint", metavar="FILE", help="save here, and resume from here")
    add("--progress", action="store_true", help="show a progress bar")
    json_output.add_option(parser)


def main(options: argparse.Namespace) -> int:
    seed = options.seed
    if seed is None and options.checkpoint is None:
        seed = secrets.randbits(32)
    with ExitStack() as stack:
        if options.json:  # whatever the user's function prints must not get into it
            stack.enter_context(stdout_to_stderr())
        result, code = _minimize(options, seed, stack)
    if options.json:
        json_output.write({"function": options.function, **result, "seed": seed})
        return code
    error = f" ± {result.fun_error:.2g}" if result.get("fun_error", -1) >= 0 else ""
    rows = [
        ("function", options.function),
        ("method", result.method),
        ("seed", seed),
        ("best cost", f"{result.fun:.12g}{error}"),
        ("at x", _shown(result.x)),
        ("maxcv", f"{result.maxcv:.3g}" if "maxcv" in result else None),
        *(
            ("next minimum", f"{cost:.12g} at {_shown(x)}")
            for x, cost in zip(result.xl[1:4], result.funl[1:4], strict=True)
        ),
        ("evaluations", f"{result.nfev} in {result.nit} iterations"),
        ("failed", result.nfail or None),
        ("ended", result.message),
    ]
    for label, value in rows:
        if value is not None:
            print(f"{label:<13}{value}")
    return code


def _shown(x: np.ndarray) -> str:
    return np.array2string(x, precision=10, separator=", ", prefix=" " * 13)


def _minimize(
    options: argparse.Namespace, seed: int | None, stack: ExitStack
) -> tuple[Any, int]:
    """Return the result, even of a run that was cut short, and the exit code."""
    x0 = None if options.x0 is None else _point(options.x0)
    function, bounds = _problem(options, x0)
    method, workers = arguments.method(options.method), arguments.workers(options, stack)
    try:
        result = minimize(
            function,
            bounds,
            method=method,
            x0=x0,
            f0=options.f0,
            rng=seed,
            workers=workers,
            **{name: getattr(options, name) for name in _PASSED_ON},
        )
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if (result := vars(error).get("cqdds_result")) is None:
            raise
        if isinstance(error, KeyboardInterrupt):
            return result, 130
        traceback.print_exc()
        return result, 1
    return result, 0 if result.success else 1


def _problem(options: argparse.Namespace, x0: list[float] | None) -> tuple[Any, Any]:
    """Return the function and bounds. `x0` gives the dimension of a user's function."""
    given = argparse.Namespace(**vars(options))
    if x0 is not None and ":" in given.function:
        if given.dim not in (None, len(x0)):
            raise ValueError(f"--dim is {given.dim}, but --x0 has {len(x0)} numbers")
        given.dim = len(x0)
    return arguments.problem(given.function, given, may_be_unbounded=x0 is not None)


def _point(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--x0 must be numbers between commas; got {text!r}") from None
