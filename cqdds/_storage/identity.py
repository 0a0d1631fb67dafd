"""Checking that a checkpoint belongs to the problem at hand.

The stored definition (bounds, seed, method and so on) is compared first. Code cannot be
compared, so the user's functions are then called at saved points. Each check raises
ValueError if it finds a difference.
"""

import math
from contextlib import ExitStack
from typing import NoReturn

import numpy as np

from cqdds._base.checks import Floats
from cqdds._engine.drive import attach_result
from cqdds._engine.execution import Workers
from cqdds._engine.result import best_of
from cqdds._engine.run import Run
from cqdds._methods import catalogue
from cqdds._problem.objectives import BuiltInObjective, Objective
from cqdds._storage.evidence import agree, judge
from cqdds._storage.probe import Probe
from cqdds._storage.record import RETURNS, Saved, definition


def check_definition(saved: Saved, run: Run) -> None:
    """Compare the stored arguments, and check that a new budget covers what was spent."""
    # Of the constraints, format version 1 has only the limits.
    differing = [
        name.partition(".")[0]
        for name, array in definition(run).items()
        if not np.array_equal(array, saved.arrays.get(name, array), equal_nan=True)
    ]
    if catalogue.describe(run.settings) != catalogue.describe(saved.settings):
        differing.append("method")
    if RETURNS[type(run.returns)] != saved.returns:
        differing.append("what the function returns")
    if differing:
        _refuse(saved, f"it differs in {', '.join(dict.fromkeys(differing))}")
    for rule, spent in (
        ("maxfev", saved.evaluations + len(saved.pending.x)),
        ("maxiter", saved.iteration),
    ):
        limit = getattr(run.rules, rule)
        if limit not in (None, getattr(saved.rules, rule)) and limit < spent:
            raise ValueError(
                f"{saved.name} differs in {rule}: it has spent or begun {spent}, and "
                f"{rule} is {limit}. Raise {rule} to go on, or use another file"
            )


def check_constraints(saved: Saved, run: Run) -> None:
    """Call the constraint functions at the saved reference point and the best point."""
    constraints = run.constraints

    def values_at(x: Floats) -> Floats:
        return constraints.values(x[None])[0] if constraints else np.empty(0)

    def check(x: Floats, values: Floats, scale: Floats | float = 0.0) -> None:
        if judge(values, lambda: values_at(x), scale) == "changed":
            _refuse(saved, "a constraint's function gives other values than it did")

    # A skipped failure left no values, and may not happen again.
    if saved.witness is not None and not np.isnan(saved.witness[1]).all():
        check(*saved.witness)
    if constraints is None or (best := saved.best) is None or saved.cost == math.inf:
        return
    if saved.values is not None and saved.witness is not None:
        values, others = saved.values[saved.output_count or 0 :], saved.witness[1]
        # An active constraint's value is a small difference of larger terms. Its value
        # at the reference point estimates their size, and so its rounding error.
        is_known = np.isfinite(others).all() and others.shape == values.shape
        check(best, values, np.minimum(1.0, abs(others)) if is_known else 0.0)
        return
    # Format version 1 stores no constraint values, so only maxcv can be compared.
    blank = run.afresh(run.starts)
    terms = abs(constraints.linear.matrix * best)
    verdict = judge(
        saved.maxcv,
        lambda: blank.driver.appraise(best, 0.0, values_at(best))[2],
        terms.sum(axis=1).max(initial=0),
    )
    if verdict == "changed":
        _refuse(saved, "its best point meets these constraints to another degree")


def benchmark_fingerprint(objective: Objective) -> Floats:
    """Return a benchmark's cost at a fixed point, or nothing for other objectives.

    The call is cheap, and a fixed seed makes even a noisy benchmark repeat exactly.
    """
    if not isinstance(objective, BuiltInObjective):
        return np.empty(0)
    low, high = objective.fun.bounds.T
    # An arbitrary point off the centre and the diagonal. Stored files depend on it.
    shares = np.linspace(0.31, 0.83, len(low))
    return np.array([objective.fun(low + shares * (high - low), rng=0)])


def check_objective(
    saved: Saved, run: Run, objective: Objective, workers: Workers, stack: ExitStack
) -> None:
    """Evaluate the best point of a restored run again."""
    fingerprint = benchmark_fingerprint(objective)
    if (
        len(fingerprint) == len(saved.benchmark)
        and not agree(fingerprint, saved.benchmark).all()
    ):
        _refuse(saved, f"it is of another benchmark or instance than {objective.fun}")
    best = best_of(run)
    is_given = any(
        (x == best.x).all() and cost == best.cost
        for x, cost in zip(run.space.starts, run.f0, strict=False)
    )
    # A cost from f0 was never evaluated, and an unfinished run with no finite cost has
    # nothing that could be stale.
    if is_given or (best.cost == math.inf and not (run.done and run.driver.has_result)):
        return
    # Evaluate through a new run, so as not to advance this one's stream of noise.
    probe = Probe(run, workers.evaluator(run.afresh(run.starts), objective, stack), best)
    try:
        is_changed = probe.shows_change(saved)
    except BaseException as error:
        attach_result(error, run)
        raise
    if is_changed:
        cost = probe.results[0][0]
        is_in_values = agree(best.cost, cost).all()
        now = "returns other values with it" if is_in_values else f"gives {cost}"
        _refuse(saved, f"its best point cost {best.cost}, but this objective {now}")


def _refuse(saved: Saved, evidence: str) -> NoReturn:
    raise ValueError(
        f"{saved.name} is from another problem or run: {evidence}. Use another file, or "
        "delete it to start afresh"
    )
