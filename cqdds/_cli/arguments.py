"""The options that several commands share: problems, methods and workers."""

import argparse
import ast
import re
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from cqdds import benchmarks
from cqdds._base import checks, extras
from cqdds._cli import user_code
from cqdds._methods import catalogue
from cqdds._methods.settings import Settings
from cqdds._problem.benchmark import SUITES
from cqdds._problem.problem import Problem
from cqdds._problem.suites import OUTSIDE


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--bounds", metavar="LOW:HIGH", help="as --bounds=-5:5, or one pair each: 0:1,2:8"
    )
    add("--dim", type=int, help="the number of variables")
    add("--suite", choices=benchmarks._ALL_SUITES, default="classic")
    add("--shift", type=int, metavar="SEED", help="move a benchmark's minimum")
    add("--instance", "--instances", metavar="N", help="of BBOB; in a study, as 1-5,71")
    add("--maxfev", type=float, metavar="N", help="the most evaluations")
    add("--maxiter", type=float, metavar="N", help="the most iterations")


def add_worker_options(parser: argparse.ArgumentParser, default: int) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    counts = f"-1 for all cores; {default} if not given"
    add("--workers", type=int, default=default, metavar="N", help=counts)
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def add_trial_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", "--rng", type=int, default=0)
    add("--quiet", action="store_true", help="show no progress bar")
    add_worker_options(parser, default=-1)


def workers(options: argparse.Namespace, stack: ExitStack) -> Any:
    if options.scheduler is None:
        return options.workers
    distributed = extras.require("distributed", "dask")
    return stack.enter_context(distributed.Client(options.scheduler))


def problem(
    target: str, options: argparse.Namespace, may_be_unbounded: bool
) -> tuple[Any, Any]:
    """Return the one function that `F9` or `model.py:loss` names, and its bounds."""
    (_, one), *others = problems(target, options, may_be_unbounded)
    if others:
        raise ValueError(f"{target} stands for {len(others) + 1} problems; name only one")
    return one if one.constraints or one.integrality is not None else one.fun, one.bounds


def problems(
    target: str, options: argparse.Namespace, may_be_unbounded: bool = False
) -> list[tuple[str, Problem]]:
    """Return the (name, problem) pairs of a benchmark or of a user's object."""
    instances: Sequence[int | None] = _instances(options) or [None]
    if ":" not in target and not target.endswith(".py"):
        found = [
            benchmarks.get(target, options.dim, options.shift, options.suite, instance=n)
            for n in instances
        ]
        return [(each.name, _with_bounds(each, options)) for each in found]
    own = user_code.load(target)
    own = [own] if isinstance(own, Problem) else own
    if type(own) in (list, tuple):  # a LowLevelCallable is a kind of tuple
        if not own or not all(isinstance(each, Problem) for each in own):
            raise TypeError(f"{target} must be a function, a Problem or a list of them")
        if options.dim is not None and any(each.dim != options.dim for each in own):
            raise ValueError(f"--dim is {options.dim}, but {target} has other bounds")
        return [(each.name, _with_bounds(each, options)) for each in own]
    if isinstance(own, benchmarks.Benchmark):
        return [(target, _with_bounds(own, options))]
    if options.bounds is None and not may_be_unbounded:
        raise ValueError(f"{target} needs bounds, as in --bounds=-5:5 --dim 10")
    return [(target, Problem(own, _bounds(options.bounds or ":", options.dim)))]


def suite(options: argparse.Namespace) -> list[tuple[str, Problem]]:
    instances = _instances(options)
    found = benchmarks.suite(options.suite, options.dim, instance=instances)
    if options.shift is not None:
        if options.suite not in SUITES:
            raise ValueError(f"--shift is for the paper's suites, not {options.suite}")
        found = [
            benchmarks.get(f.name, f.dim, options.shift, options.suite) for f in found
        ]
    return [(each.name, _with_bounds(each, options)) for each in found]


def _with_bounds(
    given: benchmarks.Benchmark | Problem, options: argparse.Namespace
) -> Problem:
    if options.bounds is not None:
        return Problem(given, _bounds(options.bounds, given.dim))
    return given if isinstance(given, Problem) else Problem(given, given.bounds)


def _instances(options: argparse.Namespace) -> list[int] | None:
    if (text := options.instance) is None:
        return None
    if options.suite not in OUTSIDE:
        raise ValueError("--instance is for --suite bbob")
    if not re.fullmatch(r"(\d+(-\d+)?,)+", f"{text},"):
        raise ValueError(f"--instance must be like 3 or 1-5,71; got {text!r}")
    numbers: list[int] = []
    for part in text.split(","):
        ends = [int(end) for end in part.split("-")]
        checks.count(f"the instances in {part}", ends[-1] - ends[0] + 1, most=10_000)
        numbers += range(ends[0], ends[-1] + 1)
    return numbers


def _bounds(text: str, dim: int | None) -> list[tuple[float, float]]:
    """Parse bounds such as `-5:5` or `0:1,2:`. An empty side has no limit."""
    try:
        halves = (pair.split(":") for pair in text.split(","))
        pairs = [(float(low or "-inf"), float(high or "inf")) for low, high in halves]
    except ValueError:
        raise ValueError(f"--bounds must be like -5:5 or 0:1,2:8; got {text!r}") from None
    if dim is None or dim == len(pairs):
        return pairs
    if len(pairs) > 1:
        raise ValueError(
            f"--bounds has {len(pairs)} pairs, but there are {dim} variables"
        )
    return pairs * checks.count("--dim", dim, most=checks.MAX_VARIABLES)


def method(text: str) -> Settings:
    """Parse a method such as `cqdds` or `cqdds:agents=20,weights=sorted`."""
    name, _, assignments = text.partition(":")
    fields = {}
    for assignment in filter(None, assignments.split(",")):
        field, is_assignment, value = assignment.partition("=")
        if not is_assignment:
            raise ValueError(f"a setting must be like agents=20; got {assignment!r}")
        try:
            fields[field] = ast.literal_eval(value)
        except (SyntaxError, ValueError):
            fields[field] = {"true": True, "false": False}.get(value, value)
    return catalogue.with_fields(name, fields)
