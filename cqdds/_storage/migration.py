"""Reading checkpoints of an earlier format version, or of a fit's earlier revision."""

import numpy as np

from cqdds._engine.run import Run
from cqdds._storage.archive import Arrays, Header
from cqdds._storage.record import Saved

# The counts of a version 1 search state that version 2 also stores in its summary.
_KEPT = ("evaluations", "iteration", "is_cut_short", "improved_at", "status")
# The fields of the best point, likewise.
_BEST = ("best.x", "best.cost", "best.violation", "best.maxcv")


def upgraded(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Return a checkpoint's contents in the current format version."""
    if header["version"] == 1:
        header, arrays = _from_version_1(header, arrays)
    if header["version"] <= 2:
        header, arrays = _from_version_2(header, arrays)
    return header, arrays


def _from_version_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 2 has no categories or derivatives, and took only points as asked."""
    no_points = np.full(arrays["pending.x"].shape, np.nan)
    search = header["search"] | {"derivatives": [], "requested": []}
    header = header | {"jac": None, "njev": 0, "search": search}
    return header, arrays | {
        "categorical": np.zeros_like(arrays["integrality"]),
        "pending.moved_to": no_points,
        "pending.lookalikes": no_points,
    }


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Derive the summary from the search state, which is all that version 1 stores."""
    pending = _pending_points(arrays)
    arrays = arrays | _last_batch(header, arrays)
    header = header | {
        "manner": {},
        "returns": "cost",
        "own size": 0,
        "has best": arrays["state.evaluations"] > 0,
        "failures": 0,
        "search": {"revision": 1, "parts": []},
    }
    return header, arrays | {
        "f0": np.empty(0),
        **{name: arrays[f"state.{name}"] for name in (*_KEPT, *_BEST)},
        "best.error": np.array(np.nan),
        "pending.x": pending,
        "pending.costs": np.full(len(pending), np.nan),
        "pending.values": np.empty((len(pending), 0)),
        "search.starts": arrays["x0"],
        "search.tickets": np.zeros(len(pending), np.int64),
    }


def _pending_points(arrays: Arrays) -> np.ndarray:
    """Return the pending points, from a batch that holds unrounded free variables."""
    first, end = int(arrays["state.batch.row"]), int(arrays["state.batch.size"])
    batch, (low, high) = arrays["state.batch.points"][first:end], arrays["bounds"].T
    points = np.tile(low, (len(batch), 1))
    if (low < high).any():
        points[:, low < high] = batch
    whole = 0.0 + np.rint(points).clip(low, high)
    return np.where(arrays["integrality"], whole, points)


def _last_batch(header: Header, arrays: Arrays) -> Arrays:
    """Return corrected state fields for a run that ended within a batch.

    Version 1 truncated the last batch to the budget, and counted it as an iteration
    although the method never learnt from it.
    """
    evaluations, maxfev = int(arrays["state.evaluations"]), header["stop rules"]["maxfev"]
    is_spent = evaluations == maxfev
    iteration = int(arrays["state.iteration"]) - is_spent
    changes = {"state.iteration": iteration, "state.is_cut_short": int(is_spent)}
    # With more budget, a swarm needs all of its first positions.
    has_started = arrays.get("state.has_started", iteration >= 2)
    if arrays["state.batch.size"] and not has_started:
        changes["state.batch.size"] = len(arrays["state.batch.costs"])
    return {name: np.array(value, np.int64) for name, value in changes.items()}


def adapt_fit(saved: Saved, template: Run) -> None:
    """Convert the saved contents of a fit of revision 3 or earlier, in place.

    Those revisions stored the signed square roots of a robust loss in place of the
    residuals. Without a guess they also had many starts, of which later revisions use
    only the first.
    """
    if saved.returns != "residuals" or saved.revision > 3:
        return
    if np.array_equal(saved.space.starts[:1], template.space.starts):
        saved.arrays["x0"] = template.space.starts
    if (loss := template.plan.loss) is None:
        return
    pending = [outcome.values for outcome in saved.pending.outcomes if outcome]
    for values in (saved.values, *pending):
        if (
            values is not None
            and np.isfinite(roots := values[: saved.output_count or 0]).all()
        ):
            roots[:] = loss.residuals_for(roots)
