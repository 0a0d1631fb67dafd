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
# A tape's values may differ from NumPy's by this share of their size, for rounding.
_TAPE_ROUNDING = 1e3 * float(np.finfo(float).eps)
# If a compiled model does not broadcast, plain calls confirm one answer in so many.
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
    is_unconfirmed = costs < np.inf
    for rows in lockstep.parts(np.flatnonzero(is_unconfirmed)):
        if (curves := calls.unchecked(rows, values[rows].T)) is None:
            break
        is_unconfirmed[rows] = _differ(lockstep, rows, curves, costs[rows])
    if not len(rows := np.flatnonzero(is_unconfirmed)):
        return
    is_chosen = is_doubtful[rows] | (len(rows) <= _SAMPLING_INTERVAL)
    is_chosen[::_SAMPLING_INTERVAL] = is_chosen[_extremes(values[rows])] = True
    for own in lockstep.parts(rows[is_chosen]):
        curves = np.array(list(map(calls.plain, own, values[own])))
        if _differ(lockstep, own, curves, costs[own]).any():
            raise NotCompilable(CONTRADICTED)


def _differ(lockstep: Lockstep, rows: Indices, curves: Floats, costs: Floats) -> Mask:
    """Whether each curve fails to have its cost, by more than rounding explains."""
    found = lockstep.likelihood.costs(rows, curves)
    differ: Mask = ~(abs(found - costs) <= _SAME_COST * costs)
    if differ.any():  # the cost of an exact fit is all rounding
        weights = lockstep.costs.at(rows, curves)[2]
        sizes = np.linalg.norm(lockstep.costs.y[rows] * weights, axis=1)
        differ &= ~(abs(np.sqrt(found) - np.sqrt(costs)) <= _TAPE_ROUNDING * sizes)
    return differ


def _extremes(values: Floats) -> Indices:
    """The rows in which any parameter is at its lowest or its highest."""
    return np.union1d(values.argmin(axis=0), values.argmax(axis=0))
