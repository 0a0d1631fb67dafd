"""Saving a run, and going on from a saved one."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cqdds._engine.result import history_of
from cqdds._engine.run import Run
from cqdds._methods import catalogue
from cqdds._methods.rules import StopRules
from cqdds._problem import seeding
from cqdds._problem.constraints import Constraints
from cqdds._problem.costs import as_cost
from cqdds._problem.objectives import Objective
from cqdds._problem.space import Space
from cqdds._storage import archive
from cqdds._storage.fingerprint import fingerprint


def save(run: Run, path: Path, objective_digest: str | None = None) -> None:
    header, arrays = _definition(run)
    history = history_of(run.driver.history or [], run.space.dim)
    arrays |= {f"history.{name}": history[name] for name in ("nfev", "fun", "x")}
    arrays |= {f"state.{name}": field[0] for name, field in run.state.fields().items()}
    archive.write(
        path,
        header | {"objective": objective_digest, "parts": run.method.parts()},
        arrays,
    )


def load(path: Path, constraints: Any) -> Run:
    """Rebuild a run from its file alone, but for the constraints' functions."""
    header, arrays = archive.read(path)
    with _reading(path):
        needs_constraints = len(arrays["constraints"]) > 0
        starts = arrays["x0"] if len(arrays["x0"]) else None
        space = Space(arrays["bounds"], arrays["integrality"], starts)
        settings = catalogue.with_fields(**header["method"])
        rules = StopRules(**header["stop rules"])
        seed_words = arrays["rng"].astype(np.uint64, casting="safe")
        seed_words, history = seed_words.reshape(seeding.SHAPE), bool(header["history"])
    if needs_constraints and not constraints:
        raise ValueError(f"the run in {path} has constraints: pass them to load again")
    run = Run(
        space,
        settings,
        rules,
        seed_words,
        constraints=Constraints(constraints, space) if constraints else None,
        history=history,
    )
    _check_same_problem(run, path, header, arrays)
    run.method.rebuild(header.get("parts", []))
    _restore(run, path, arrays)
    return run


class Checkpoint:
    """The file behind `minimize(checkpoint=...)`."""

    def __init__(self, path: Path, objective: Objective) -> None:
        self._path, self._objective = path, objective
        self._digest = fingerprint(objective.fun, objective.args)
        self._saved = archive.read(path) if path.exists() else None
        self._due = 0.0

    def saved_seed_words(self) -> np.ndarray | None:
        if self._saved is None:
            return None
        with _reading(self._path):
            words = self._saved[1]["rng"].astype(np.uint64, casting="safe")
            return words.reshape(seeding.SHAPE)

    def open(self, run: Run) -> None:
        """Resume if the file is there. If not, write it, to learn now that we can."""
        if self._saved is None:
            self.save(run)
            return
        header, arrays = self._saved
        _check_same_problem(run, self._path, header, arrays)
        run.method.rebuild(header.get("parts", []))
        _restore(run, self._path, arrays)
        if header.get("objective") != self._digest and run.driver.progress[0]:
            self._check_same_objective(run)

    def save(self, run: Run) -> None:
        began = time.monotonic()
        save(run, self._path, self._digest)
        ended = time.monotonic()
        # At most ten times a second, and at most 3% of the time.
        self._due = ended + max(0.1, 30 * (ended - began))

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.save(run)

    def _check_same_objective(self, run: Run) -> None:
        best, saved_cost, _ = run.driver.incumbent
        noise = seeding.noise_stream(run.seed_words)
        cost = as_cost(
            self._objective.pointwise(len(best), noise)(
                best.copy(), *self._objective.args
            ),
            best,
        )
        if not np.isclose(np.fmin(cost, np.inf), saved_cost, rtol=1e-12, atol=0):
            raise ValueError(
                f"the checkpoint {self._path} is from another problem: its best point "
                f"cost {saved_cost}, but this objective gives {cost}"
            )


def _definition(run: Run) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """All that decides a run's course, under the names that users know it by."""
    header = {
        "method": catalogue.describe(run.settings),
        "stop rules": dict(vars(run.rules)),
        "history": run.driver.history is not None,
    }
    return header, {
        "bounds": np.column_stack([run.space.low, run.space.high]),
        "integrality": run.space.is_integer.astype(np.int64),
        "x0": run.space.starts,
        "constraints": run.constraints.signature() if run.constraints else np.empty(0),
        "rng": run.seed_words,
    }


def _check_same_problem(
    run: Run, path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    our_header, our_arrays = _definition(run)
    with _reading(path):
        differing = [
            name
            for name, array in our_arrays.items()
            if not np.array_equal(array, arrays[name])
        ]
        differing += [
            name for name in ("method", "history") if our_header[name] != header[name]
        ]
        differing += _differing_rules(run.rules, StopRules(**header["stop rules"]))
    if differing:
        raise ValueError(
            f"the checkpoint {path} is from another problem or run: it differs in "
            f"{', '.join(differing)}. Use another file, or delete it to start afresh"
        )


def _differing_rules(ours: StopRules, saved: StopRules) -> list[str]:
    differing = [name for name, value in vars(ours).items() if value != vars(saved)[name]]
    # The time limit is for each call, and matters only if it is the sole budget.
    if "maxtime" in differing and ours.has_budget == saved.has_budget:
        differing.remove("maxtime")
    return differing


def _restore(run: Run, path: Path, arrays: dict[str, np.ndarray]) -> None:
    with _reading(path):
        values = {}
        for name, (field, low, high) in run.state.fields().items():
            value = values[name] = arrays.get(f"state.{name}", field)
            if (value.shape, value.dtype.kind) != (field.shape, field.dtype.kind):
                raise ValueError(f"{name} has the wrong shape or type")
            if low is not None and not ((low <= value) & (value <= high)).all():
                raise ValueError(f"{name} is out of range")
        if run.driver.history is not None:
            counts, costs = arrays["history.nfev"], arrays["history.fun"]
            points = arrays["history.x"].reshape(len(counts), run.space.dim)
            run.driver.history = [
                (int(count), float(cost), point.astype(float).tobytes())
                for count, cost, point in zip(counts, costs, points, strict=True)
            ]
    run.state.assign(values)
    run.driver.resume()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Report any surprise in a file's contents as damage to that file."""
    try:
        yield
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"the checkpoint {path} is damaged: {error!r}") from None
