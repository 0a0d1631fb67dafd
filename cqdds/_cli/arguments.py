"""What several commands share: naming a function or a method, and printing JSON."""

import argparse
import ast
import importlib
import importlib.util
import json
import math
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cqdds import benchmarks
from cqdds._base import checks
from cqdds._methods import catalogue
from cqdds._methods.settings import Settings
from cqdds._problem.benchmark import SUITES


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--bounds", metavar="LOW:HIGH", help="as --bounds=-5:5, or one pair each: 0:1,2:8"
    )
    add("--dim", type=int, help="the number of variables")
    add("--suite", choices=list(SUITES), default="classic")
    add("--shift", type=int, metavar="SEED", help="move a benchmark's minimum")
    add("--maxfev", type=float, metavar="N", help="the most evaluations")
    add("--maxiter", type=float, metavar="N", help="the most iterations")


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def problem(target: str, options: argparse.Namespace) -> tuple[Any, Any]:
    """The function and its bounds, from `F9` or `model.py:loss`."""
    if ":" in target or target.endswith(".py"):
        if options.bounds is None:
            raise ValueError(f"{target} needs bounds, as in --bounds=-5:5 --dim 10")
        bounds = _bounds(options.bounds, options.dim)
        return load(target), bounds
    function = benchmarks.get(target, options.dim, options.shift, options.suite)
    if options.bounds is None:
        return function, function.bounds
    return function, _bounds(options.bounds, function.dim)


def _bounds(text: str, dim: int | None) -> list[tuple[float, float]]:
    try:
        halves = (pair.split(":") for pair in text.split(","))
        pairs = [(float(low), float(high)) for low, high in halves]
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
    """From `cqdds` or `cqdds:agents=20,weights=sorted`."""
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


def load(target: str) -> Any:
    """From `file.py:name` or `package.module:name`."""
    place, _, name = target.rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(
            f"name a function in the file, as in model.py:loss; got {target!r}"
        )
    if place.endswith(".py"):
        module = _module_from_file(Path(place))
    else:
        sys.path.append(str(Path.cwd()))
        module = importlib.import_module(place)
    if not hasattr(module, name):
        raise ValueError(f"{place} has no function called {name!r}")
    return getattr(module, name)


def _module_from_file(path: Path) -> ModuleType:
    import cloudpickle

    # A name of its own, so that a file called random.py or test.py does no harm.
    spec = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"there is no file {path}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        traceback.print_exc()
        raise ImportError(f"{path} could not be run: {error!r}") from None
    cloudpickle.register_pickle_by_value(module)
    return module


def print_json(content: Any) -> None:
    print(json.dumps(_plain(content), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
