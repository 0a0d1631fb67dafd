"""Suites that other packages supply: pymoo's CEC 2006, and two of COCO's."""

from collections.abc import Iterator
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import cocoex
import numpy as np
from pymoo.problems.single import g

from bench.quality.meter import TARGETS
from bench.work.problem import Design, Problem, within


def _pymoo_values(problem: Any, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    # The public `evaluate` takes several times as long.
    out: dict[str, Any] = {"G": (), "H": ()}
    problem._evaluate(x[None], out)
    return np.ravel(out["F"])[0], np.ravel(out["G"]), np.ravel(out["H"])


def _nearest_ball(x: np.ndarray) -> tuple[float, list[float], list[float]]:
    """G12, without pymoo's loop over its 729 balls."""
    gap = x - np.clip(x.round(), 1, 9)
    return np.square(x - 5).sum() / 100 - 1, [gap @ gap - 0.0625], []


def cec2006() -> list[Design]:
    """No start. Solved means within 1e-4 max(1, |best|) of pymoo's best."""
    designs = []
    for name in (f"G{number}" for number in range(1, 25)):
        problem = getattr(g, name)()
        function = _nearest_ball if name == "G12" else partial(_pymoo_values, problem)
        bounds = np.column_stack([problem.xl, problem.xu]).astype(float)
        least = problem.pareto_front().item()
        designs.append(Design(name, function, bounds, least, within(1e-4, least)))
    return designs


def _coco(name: str, dim: int, instance: int) -> Iterator[tuple[Any, dict[str, Any]]]:
    suite = cocoex.Suite(name, f"instances:{instance}", f"dimensions:{dim}")
    for problem in map(suite.get_problem, range(len(suite))):
        # COCO gives away the best point only as a file in the working directory.
        with TemporaryDirectory() as folder, chdir(folder):
            problem._best_parameter("print")
            best = np.loadtxt("._bbob_problem_best_parameter.txt")
        fields = {
            "name": f"f{problem.id_function}#{instance}",
            "bounds": np.column_stack([problem.lower_bounds, problem.upper_bounds]),
            "least": problem(best),
            "targets": TARGETS,
        }
        yield problem, fields


def constrained(dim: int, instance: int) -> list[Design]:
    """From COCO's initial solution, which is feasible."""
    return [
        Design(
            function=lambda x, problem=problem: (problem(x), problem.constraint(x), ()),
            x0=problem.initial_solution,
            **fields,
        )
        for problem, fields in _coco("bbob-constrained", dim, instance)
    ]


def mixed(dim: int, instance: int) -> list[Problem]:
    return [
        Problem(
            function=problem,
            integrality=np.arange(dim) < problem.number_of_integer_variables,
            **fields,
        )
        for problem, fields in _coco("bbob-mixint", dim, instance)
    ]
