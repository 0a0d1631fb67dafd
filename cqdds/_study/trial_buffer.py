"""Holding a study's finished trials in memory, and writing them through to its store."""

import time
from collections.abc import Iterable
from dataclasses import replace

from cqdds._base.warn import warn
from cqdds._methods.settings import Settings
from cqdds._storage.store import Definitions, Store
from cqdds._storage.trial import Trial
from cqdds._study.cell import Plan
from cqdds._study.scheduler import Missing

# The wait before a failed write to the store is tried again.
_RETRY_SECONDS = 5.0
# How many of a cell's trials record a trace. One trace is enough, but a trial may fail.
_TRACED_TRIALS = 3


class TrialBuffer:
    """The finished trials of a study.

    If the store cannot be written, the trials wait here and the study continues.

    Args:
        file: The store, if there is one.
        stored: The trials that it already holds.
        new_definitions: The definitions to write to it before the first trial.
    """

    def __init__(
        self,
        file: Store | None = None,
        stored: Iterable[Trial] = (),
        new_definitions: Definitions | None = None,
    ) -> None:
        self._file = file
        self._new_definitions = new_definitions
        self._done = {(t.function, t.method, t.trial): t for t in stored}
        # The methods that have a trace already.
        self._traced = set(file.traces()) if file else set()
        self._unsaved: list[Trial] = []
        self._next_attempt: float | None = None
        # The distinct (method, warning) pairs from the trials of users' methods.
        self.cautions: dict[tuple[str, str], None] = {}

    def missing(self, plan: Plan) -> Missing:
        """Return each cell of the plan with the numbers of its unfinished trials."""
        missing = []
        for cell, count in plan:
            names = cell.function, cell.method
            numbers = [n for n in range(count) if (*names, n) not in self._done]
            is_own = not isinstance(cell.settings, Settings)
            if self._file and is_own and cell.method not in self._traced:
                cell = replace(cell, traced=numbers[:_TRACED_TRIALS])
            missing.append((cell, numbers))
        return missing

    def trials(self, plan: Plan) -> list[Trial]:
        """Return the plan's finished trials, in the plan's order."""
        keys = ((c.function, c.method, n) for c, count in plan for n in range(count))
        return [self._done[key] for key in keys if key in self._done]

    def keep(self, trials: list[Trial]) -> None:
        """Add finished trials and save them, with at most one trace for each method."""
        for trial in trials:
            if trial._caution:
                self.cautions[trial.method, trial._caution] = None
            plain = replace(trial, _trace=None) if trial._trace else trial
            self._done[trial.function, trial.method, trial.trial] = plain
            if self._file:
                self._unsaved.append(plain if trial.method in self._traced else trial)
            if trial._trace:
                self._traced.add(trial.method)
        self.save()

    def save(self) -> None:
        """Write the unsaved trials, unless a write failed recently. Warn only once."""
        is_first = self._next_attempt is None
        is_due = time.monotonic() >= (self._next_attempt or 0)
        if is_due and (error := self._write()) and is_first:
            warn(f"{error}. The study goes on, and will try again to store its trials")

    def close(self) -> str | None:
        """Try a last write. If trials remain unsaved, return a message that says why."""
        error, count = self._write(), len(self._unsaved)
        return f"{count} trials were not stored: {error}" if count else None

    def _write(self) -> str | None:
        """Write all that is unsaved. Return the error's text if that fails."""
        try:
            if self._file and self._new_definitions:
                self._file.define(self._new_definitions)
                self._new_definitions = None
            if self._file and self._unsaved:
                self._file.add(self._unsaved)
                self._unsaved.clear()
        except (OSError, ValueError) as error:
            self._next_attempt = time.monotonic() + _RETRY_SECONDS
            return str(error)
        return None
