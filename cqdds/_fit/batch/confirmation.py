"""The check of a block's answers against the user's function.

Answers are compared by their costs. At a minimum, a wrong model changes the cost to
second order, so the share `_SAME_COST` stands for far less than a standard error.
"""

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit.batch.calls import BroadcastError
from cqdds._fit.batch.lockstep import Lockstep
from cqdds._fit.batch.stack import Indices
from cqdds._fit.data import Mask
from cqdds._fit.trace.graph import NotCompilable
from cqdds._fit.trace.jit import CONTRADICTED

# Two evaluations of one point agree if their costs differ by less than this share.
_SAME_COST = 1e-7
# If a compiled model does not broadcast, one answer in this many is confirmed.
_SAMPLING_INTERVAL = 64


def confirm_broadcasting(
    lockstep: Lockstep, fits: np.ndarray, negligible: Floats
) -> None:
    """Raise `BroadcastError` unless every fit's cost is that of its curve alone.

    A model may mix up the curves of a call for only a few of them, as `numpy.roll` or a
    test with `any` does. So all are evaluated again among other neighbours, and those
    with an extreme parameter on their own. `negligible` is a cost for each.
    """
    values, costs, calls = fits["values"], fits["cost"], lockstep.calls
    if not len(rows := np.flatnonzero(costs < np.inf)):
        return
    extremes = rows[_extremes(values[rows])]
    halves = [*lockstep.parts(rows[::-2].copy()), *lockstep.parts(rows[-2::-2].copy())]
    for own in *halves, extremes:
        if own is extremes:
            curves = np.array(list(map(calls.plain, own, values[own])))
        else:
            curves = calls.at(own, values[own].T)
        errors = abs(lockstep.likelihood.costs(own, curves) - costs[own])
        if not (errors <= _SAME_COST * costs[own] + negligible[own]).all():
            raise BroadcastError


def confirm_tape(lockstep: Lockstep, fits: np.ndarray, is_doubtful: Mask) -> None:
    """Raise `NotCompilable` unless the user's function gives the fits' costs.

    Calls with columns of parameters confirm all that they can. Of the others, plain calls
    must confirm the doubtful ones, those with an extreme parameter, and a sample.
    """
    values, costs, calls = fits["values"], fits["cost"], lockstep.calls
    assert lockstep.tapes is not None
    is_unconfirmed, disagree = costs < np.inf, lockstep.tapes.disagree

    def contradict(rows: Indices, curves: Floats) -> Mask:
        found = lockstep.likelihood.costs(rows, curves)
        differ: Mask = ~(abs(found - costs[rows]) <= _SAME_COST * costs[rows])
        if differ.any():  # rounding may explain it, as it does for an exact fit
            differ[differ] = disagree(rows[differ], values[rows[differ]], curves[differ])
        return differ

    for rows in lockstep.parts(np.flatnonzero(is_unconfirmed)):
        if (curves := calls.unchecked(rows, values[rows].T)) is None:
            break
        is_unconfirmed[rows] = contradict(rows, curves)
    if not len(rows := np.flatnonzero(is_unconfirmed)):
        return
    is_chosen = is_doubtful[rows] | (len(rows) <= _SAMPLING_INTERVAL)
    is_chosen[::_SAMPLING_INTERVAL] = is_chosen[_extremes(values[rows])] = True
    for own in lockstep.parts(rows[is_chosen]):
        curves = np.array(list(map(calls.plain, own, values[own])))
        if contradict(own, curves).any():
            raise NotCompilable(CONTRADICTED)


def _extremes(values: Floats) -> Indices:
    """The rows in which any parameter is at its lowest or its highest."""
    return np.union1d(values.argmin(axis=0), values.argmax(axis=0))
