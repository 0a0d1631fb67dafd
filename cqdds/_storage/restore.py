"""Building a run from a checkpoint's contents.

If the saved search state fits this revision of the method, the run resumes exactly.
Otherwise a new search starts from the summary: the best point, the pending points and the
budget that is left.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cqdds._base.status import Status
from cqdds._engine.run import Run
from cqdds._methods.settings import Swarm
from cqdds._problem.costs import Outcome
from cqdds._problem.evaluator import completed
from cqdds._storage import archive
from cqdds._storage.archive import Arrays
from cqdds._storage.record import Saved, derivative_signature

# The value of the state field "converged" (`Method.ending`) for each final status.
_ENDINGS: dict[int, int] = {Status.CONVERGED: 1, Status.EXHAUSTED: 2, Status.UNBOUNDED: 3}


def restored(saved: Saved, template: Run) -> tuple[Run, str | None]:
    """Return the saved run, with the problem and the stopping rules of `template`.

    The second value is None if it resumes exactly, and otherwise says why it does not.
    """
    reason = _why_search_is_unusable(saved, template)
    if reason is None:
        with suppress(*archive.MALFORMED):
            return _with_search(saved, template), None
        reason = "holds a search that does not fit this version of the method"
    best = _best_outcome(saved, template)
    with archive.reading(saved.name):
        return _from_summary(saved, template, best), reason


def _why_search_is_unusable(saved: Saved, template: Run) -> str | None:
    settings = template.settings
    if saved.revision != settings._REVISION:
        return (
            f"is from revision {saved.revision} of the method {settings._name()!r}, "
            f"and this is revision {settings._REVISION}"
        )
    if saved.search.get("derivatives") != derivative_signature(template):
        had_any = bool(saved.search.get("derivatives"))
        return f"was made with {'other' if had_any else 'no'} derivatives (jac)"
    changed = [
        f"{name}={value}"
        for name, value in vars(saved.mode).items()
        if value != vars(template.mode)[name]
    ]
    return f"was made with {' and '.join(changed)}" if changed else None


def _with_search(saved: Saved, template: Run) -> Run:
    """Restore the whole search state, or raise if it does not fit the method."""
    run = _unstarted(saved, template, saved.points("search.starts"))
    if saved.search["parts"]:
        run.method.rebuild(saved.search["parts"])
    prefix = "state."
    fields = {
        name.removeprefix(prefix): array
        for name, array in saved.arrays.items()
        if name.startswith(prefix)
    }
    _resume(run, saved, fields)
    tickets = saved.arrays["search.tickets"].astype(np.intp, casting="same_kind")
    keys = run.hand_out_again(saved.pending.x, tickets.reshape(-1).tolist())
    if keys and not (run.is_asynchronous or run.agrees_with_driver()):
        raise ValueError("its pending points are not those of the search")
    if run.is_asynchronous and run.differentiator is not None:
        run.requested.update(keys[index] for index in saved.search["requested"])
    _tell_early(run, keys, saved)
    return run


def _from_summary(saved: Saved, template: Run, best: Outcome | None) -> Run:
    """Start a new search at the best point, the pending points and the rest of x0."""
    pending, fields = saved.pending.x, dict(saved.fields)
    reached = len(saved.f0) + saved.evaluations + len(pending)
    starts = np.concatenate([pending, template.space.starts[reached:]])
    # If the other starts fill a swarm, the best point becomes only its incumbent.
    is_full = (
        isinstance(template.settings, Swarm) and len(starts) >= template.settings.agents
    )
    if saved.best is not None:
        fields["best.x"] = saved.best
        # The user's rounding may have taken it past a bound.
        inside = saved.best.clip(template.space.low, template.space.high)
        if is_full:
            fields["best.point"] = inside[template.reduction.free]
        else:
            starts = np.vstack([inside, starts])
    run = _unstarted(saved, template, starts)
    if best is not None and not is_full:
        run.skip_start(best)
    keys = run.hand_out_again(pending)
    if keys and not run.is_asynchronous:
        # Propose the batch that holds them, before the saved status can prevent it.
        run.driver.ask()
    fields["converged"] = np.array(_ENDINGS.get(saved.status, 0))
    if not run.mode.noisy:
        del fields["best.error"]
    _resume(run, saved, fields)
    _tell_early(run, keys, saved)
    return run


def _best_outcome(saved: Saved, template: Run) -> Outcome | None:
    if saved.best is None:
        return None
    if saved.cost == math.inf:
        return Outcome(math.inf)
    if saved.values is None:
        return completed([Outcome(saved.cost)], saved.best[None], template.constraints)[0]
    return Outcome(saved.cost, saved.values)


def _unstarted(saved: Saved, template: Run, starts: np.ndarray) -> Run:
    run = template.afresh(starts)
    if run.output_count is None and saved.output_count is not None:
        run.bind(saved.output_count)
    return run


def _resume(run: Run, saved: Saved, fields: Arrays) -> None:
    """Set these fields of the state and the history, and apply the run's stop rules."""
    values = {}
    for name, (field, low, high) in run.state.fields().items():
        value = values[name] = fields.get(name, field)
        if (value.shape, value.dtype.kind) != (field.shape, field.dtype.kind):
            raise ValueError(f"{name} has the wrong shape or type")
        if low is not None and not ((low <= value) & (value <= high)).all():
            raise ValueError(f"{name} is out of range")
    if run.rules != saved.rules and saved.best is not None and not len(saved.pending.x):
        # Any status but RUNNING makes `Driver.resume` test the new rules.
        values["status"] = np.array(Status.MAXFEV)
    run.state.assign(values)
    run.driver.resume()
    run.failures = saved.failures
    if saved.history is not None:
        run.driver.history = list(saved.history)
    elif run.driver.history is not None:
        x, cost, _ = run.driver.incumbent
        if cost < math.inf:
            run.driver.history = [(saved.evaluations, cost, x.tobytes())]
        else:
            run.driver.history = []


def _tell_early(run: Run, keys: Sequence[int], saved: Saved) -> None:
    """Tell the run the saved outcomes of the points that finished out of order."""
    for key, outcome, lookalike in zip(keys, *saved.pending[1:], strict=True):
        if lookalike is not None:
            run.lookalikes[key] = lookalike
        if outcome is not None:
            run.tell(key, outcome)
    # The saved count includes those outcomes, which have just been counted again.
    run.restored_njev = saved.njev - run.njev
