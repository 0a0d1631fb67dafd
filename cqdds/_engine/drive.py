"""The outer loop of a run, which alternates time slices of evaluation with monitors."""

import math
import time
from collections.abc import Callable, Sequence

from cqdds._base.status import Status
from cqdds._engine.in_process import Advance
from cqdds._engine.result import best_of, result_of
from cqdds._engine.run import Run
from cqdds._workers.attempts import add_note

# Compiled code returns this often, so that Python can act on Ctrl-C.
_SLICE_SECONDS = 0.05


def drive(
    run: Run,
    advance: Advance,
    watchers: Sequence[Callable[[], None]] = (),
    stepwise: bool = False,
) -> None:
    """Advance the run until it is done.

    Args:
        run: The run.
        advance: Evaluates points for one time slice.
        watchers: Functions to call after each slice, such as a progress bar's update.
        stepwise: End a slice after every iteration, as a callback requires.
    """
    try:
        while not run.done:
            advance(min(_SLICE_SECONDS, run.deadline - time.monotonic()), stepwise)
            run.state.held.release()
            run.warn_of_derivatives()
            for watcher in watchers:
                watcher()
            if time.monotonic() >= run.deadline and not run.done:
                run.halted = Status.MAXTIME
        if run.suppressed_error is not None and best_of(run).cost == math.inf:
            raise run.suppressed_error
    except BaseException as error:
        run.halted = Status.RAISED
        attach_result(error, run)
        raise


def attach_result(error: BaseException, run: Run) -> None:
    """Store the result so far in the exception's `cqdds_result` attribute."""
    result = vars(error)["cqdds_result"] = result_of(run)
    if result.nfev:
        add_note(error, "The best point so far is in this exception's cqdds_result.")
