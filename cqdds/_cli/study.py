"""`cqdds study`."""

import argparse
import importlib.machinery
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cqdds import benchmarks
from cqdds._base import checks
from cqdds._cli import arguments, statistics, user_code
from cqdds._methods import catalogue
from cqdds._problem.suites import OUTSIDE
from cqdds._study.run import study
from cqdds._workers.output import stdout_to_stderr

# Names for several methods. A released group never grows, since the statistics of a
# script that uses it would change.
_GROUPS = {
    "all": (
        *("adaptive", "cqdds", "qdds", "sca", "dfa", "alo", "woa", "fa", "qpso"),
        *("pso-damped", "pso", "random"),
    ),
    "baselines": ("de", "lshade", "jso", "cmaes", "gwo"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--problems",
        nargs="+",
        metavar="FUNCTION",
        help="benchmarks or model.py:loss; the whole suite if not given",
    )
    add(
        "--methods",
        nargs="+",
        default=["adaptive", "cqdds"],
        metavar="METHOD",
        help="names, cqdds:agents=20, idea.py:search, baselines, or all (the default "
        "method and the paper's); Mine=pso renames one",
    )
    arguments.add_problem_options(parser)
    add("--trials", type=int, default=30)
    add("--store", metavar="FILE", help="keep finished trials here, and resume from here")
    arguments.add_trial_options(parser)
    add(
        "--centre-bias",
        action=argparse.BooleanOptionalAction,
        help="test each method for it; on if a report is written for BBOB or CEC",
    )
    statistics.add_options(parser)


def main(options: argparse.Namespace) -> int:
    with ExitStack() as stack:
        stack.enter_context(stdout_to_stderr())
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".* trials failed")  # `show` lists them
        problems, methods = _problems(options), _methods_named(options.methods)
        if options.reference is not None:
            checks.choice("--reference", options.reference, methods)
        if options.out is not None:
            options.out.mkdir(parents=True, exist_ok=True)
        centre_bias = options.centre_bias
        if centre_bias is None:
            centre_bias = options.out is not None and options.suite in OUTSIDE
        results = study(
            problems,
            methods,
            options.trials,
            options.maxfev,
            options.seed,
            arguments.workers(options, stack),
            options.store,
            maxiter=options.maxiter,
            progress=not options.quiet,
            centre_bias=centre_bias,
        )
    statistics.show(results, options)
    return 1 if results.failures else 0


def _problems(options: argparse.Namespace) -> dict[str, Any]:
    if options.problems:
        found = [
            arguments.problems(target, options)
            for target in dict.fromkeys(options.problems)
        ]
    elif options.bounds is not None:
        raise ValueError("--bounds needs --problems")
    else:
        found = [arguments.suite(options)]
    problems: dict[str, Any] = {}
    for name, problem in (pair for pairs in found for pair in pairs):
        # The paper's functions have two names each, and may be given by both.
        if name in problems and not isinstance(problem.fun, benchmarks.Benchmark):
            raise ValueError(f"two problems are called {name!r}")
        problems[name] = problem
    return problems


def _methods_named(texts: list[str]) -> dict[str, Any]:
    methods: dict[str, Any] = {}
    for text in dict.fromkeys(texts):
        for name, method in _methods_in(text).items():
            if methods.setdefault(name, method) != method:
                raise ValueError(f"two methods are called {name!r}")
    return methods


def _methods_in(text: str) -> dict[str, Any]:
    """Return the methods, by name, that one argument of --methods stands for."""
    if text in _GROUPS:
        return {name: catalogue.resolve(name) for name in _GROUPS[text]}
    # An = after the colon is a setting's, and one may also be in a file's path.
    name, is_named, _ = text.partition(":")[0].rpartition("=")
    target = text.removeprefix(f"{name}=")
    if not is_named or Path(text.rpartition(":")[0]).is_file():
        name = target = text
    elif not name.strip() or target in ("", *_GROUPS):
        raise ValueError(f"name one method, as in Mine=idea.py:search; got {text!r}")
    if _is_users_code(target):
        return {name: user_code.load(target)}
    return {name: arguments.method(target)}


def _is_users_code(target: str) -> bool:
    """Whether this is `module:function`, and not `method:setting=value`.

    A user's module may have the name of a method, as in `gwo:search`.
    """
    first, has_colon, rest = target.partition(":")
    if first.lower() not in catalogue.METHODS:
        return bool(has_colon)
    folders = [str(Path.cwd()), *sys.path]
    is_module = importlib.machinery.PathFinder.find_spec(first, folders) is not None
    return rest.isidentifier() and is_module and first != "cqdds"
