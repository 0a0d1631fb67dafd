"""Saving a run to a checkpoint, and resuming from one.

Reading takes these steps, each in a module of its own: `archive` parses the bytes,
`migration` upgrades an old format, `record` validates the contents, `identity` checks
that they belong to the problem at hand, and `restore` builds the run.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cqdds._base.files import write_atomically
from cqdds._base.warn import warn
from cqdds._engine.drive import attach_result
from cqdds._engine.execution import Workers
from cqdds._engine.plan import Plan, fit_without_data
from cqdds._engine.run import Run
from cqdds._problem.constraints import Constraints
from cqdds._problem.derivatives import Jac
from cqdds._problem.objectives import Objective
from cqdds._storage import archive, identity, migration, record
from cqdds._storage.archive import Arrays, Header
from cqdds._storage.lock import exclusive
from cqdds._storage.record import Saved
from cqdds._storage.restore import restored
from cqdds._workers.attempts import add_note

# The shortest interval between saves.
_MIN_INTERVAL_SECONDS = 0.1
# The interval is at least this many times as long as the last save took, which limits
# saving to about 3% of the run's time.
_INTERVAL_FACTOR = 30


def as_bytes(run: Run, **further: np.ndarray) -> bytes:
    header, arrays = record.contents(run)
    return archive.pack(header, arrays | further)


def from_bytes(content: bytes, constraints: list[Any], jac: Jac) -> Run:
    name = "the pickled Optimizer"
    return _rebuilt(_saved(name, *archive.unpack(content, name)), constraints, {}, jac)


def save(run: Run, path: Path) -> None:
    with exclusive(path):
        write_atomically(path, as_bytes(run))


def load(
    path: Path, constraints: list[Any], budget: dict[str, Any], jac: Jac | None
) -> Run:
    return _rebuilt(_read(path), constraints, budget, jac)


class Checkpoint:
    """The file of `minimize(checkpoint=...)`.

    Entering the context locks the file and reads it. Leaving it saves the run a last
    time.
    """

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()  # the objective may change the working folder
        self._saved: Saved | None = None
        self._run: Run | None = None
        self._benchmark = np.empty(0)
        self._due = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(exclusive(self._path))
            self._saved = _read(self._path) if self._path.exists() else None
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._stack:
            try:
                self._save()
            except OSError as failure:
                if error is None:
                    raise
                add_note(error, f"The checkpoint is not up to date: {failure}.")

    def saved_seed_words(self) -> NDArray[np.uint64] | None:
        return None if self._saved is None else self._saved.seed_words

    def resumed(self, run: Run, objective: Objective, workers: Workers) -> Run:
        """Return the saved run under the stopping rules of `run`, or `run` if none."""
        saved, self._benchmark = self._saved, identity.benchmark_fingerprint(objective)
        if saved is None:
            return run
        run, reason = _checked_and_restored(saved, run)
        identity.check_objective(saved, run, objective, workers, self._stack)
        _warn_of_changes(saved, run, reason)
        return run

    def follow(self, run: Run) -> Callable[[], None]:
        """Start saving this run. The first save is immediate, so a bad path fails early.

        Returns a function to call between the run's steps, which saves when that is due.
        """
        if self._saved is None or not run.done:
            self._run = run
            self._save()
        return self._save_if_due

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._save()

    def _save(self) -> None:
        if self._run is None:
            return
        began = time.monotonic()
        try:
            write_atomically(self._path, as_bytes(self._run, benchmark=self._benchmark))
        except BaseException as error:
            attach_result(error, self._run)
            raise
        ended = time.monotonic()
        self._due = ended + max(_MIN_INTERVAL_SECONDS, _INTERVAL_FACTOR * (ended - began))


def _read(path: Path) -> Saved:
    return _saved(f"the checkpoint {path}", *archive.read(path))


def _saved(name: str, header: Header, arrays: Arrays) -> Saved:
    with archive.reading(name):
        return Saved(name, *migration.upgraded(header, arrays))


def _rebuilt(
    saved: Saved, given: list[Any], budget: dict[str, Any], jac: Jac | None
) -> Run:
    """Build a run from a checkpoint, the constraints, and any new budget or `jac`."""
    if jac is None:
        if saved.jac == "function" and saved.returns != "residuals":
            raise ValueError(
                f"{saved.name} was made with a jac function: pass it to load again, or "
                "pass jac=False to go on without it"
            )
        jac = Jac(True if saved.jac == "returned" else None)
    rules = replace(saved.rules, **budget)
    if (saved.has_constraints or saved.returns == "values") and not given:
        raise ValueError(f"{saved.name} has constraints: pass them to load again")
    constraints = Constraints(given, saved.space) if given else None
    with archive.reading(saved.name):
        plan = Plan(
            saved.space,
            saved.settings,
            rules,
            saved.mode,
            fit_without_data() if saved.returns == "residuals" else None,
            constraints,
            jac=jac,
        )
        template = Run(plan, saved.seed_words, saved.history is not None)
    template.f0 = saved.f0
    run, reason = _checked_and_restored(saved, template)
    _warn_of_changes(saved, run, reason)
    return run


def _checked_and_restored(saved: Saved, template: Run) -> tuple[Run, str | None]:
    migration.adapt_fit(saved, template)
    identity.check_definition(saved, template)
    identity.check_constraints(saved, template)
    return restored(saved, template)


def _warn_of_changes(saved: Saved, run: Run, reason: str | None) -> None:
    """Warn if the search state was discarded, for `reason`, or the history is missing."""
    if saved.best is None:
        return
    if reason and not run.done:
        warn(
            f"{saved.name} {reason}. Its results are kept, and a new search goes on from "
            "its best point with the budget that is left"
        )
    if saved.history is None and run.driver.history is not None:
        warn(f"{saved.name} kept no history, so this one begins at its best point")
