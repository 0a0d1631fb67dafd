"""The adaptive method's table of searches. A new search is one file and one row."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.adaptive.cmaes import restarts
from cqdds._core.adaptive.cmaes.averaging import Averaging
from cqdds._core.adaptive.line import LineSearch
from cqdds._core.adaptive.local.marquardt import Marquardt
from cqdds._core.adaptive.local.quasi_newton import Bfgs, LimitedBfgs
from cqdds._core.adaptive.swarm import Swarm
from cqdds._methods.settings import Task
from cqdds._problem.linear import MOST_VARIABLES

# Above this many variables, a descent on a plain cost keeps no matrix.
_MOST_FOR_A_MATRIX = 100


class Role(IntEnum):
    RESTART = 0
    FROM_LEAD = 1  # begins when a search leaves a point that a descent could improve
    FROM_RECORD = 2  # begins when the record has not converged


class Row(NamedTuple):
    names: tuple[str, ...]  # any of which leaves it out
    kind: type | None  # None stands for the descent that suits the problem
    role: Role = Role.RESTART
    share: float = 0.0  # of the evaluations, after the one turn that every row gets
    room: float = 0.0  # the evaluations for each variable that must be left


# Restarts take their first turns in this order.
ROWS = (
    Row(("local",), None, Role.FROM_LEAD),
    Row(("well",), restarts.Polish, Role.FROM_RECORD),
    Row(("local",), None, share=1.0),
    Row(("line",), LineSearch, room=30),
    Row(("well",), restarts.Well, share=3.5),
    Row(("swarm",), Swarm, share=0.3, room=150),
    Row(("survey", "well"), restarts.SurveyingWell, share=1.0, room=400),
    Row(("hop", "well"), restarts.Hop, share=0.7),
)
NAMES = tuple(dict.fromkeys(row.names[0] for row in ROWS))


def table_for(task: Task, without: str | None) -> tuple[Floats, tuple[type, ...]]:
    """The rows that apply: their share, room, role and pool, and their classes."""

    if task.manner.noisy:
        return np.array([[1.0, 0, Role.RESTART, 0]]), (Averaging,)
    is_bound_up = task.has_constraints or task.inequalities is not None
    favour = 1.0
    if task.has_residuals:
        favour = 30.0
    elif is_bound_up:
        favour = 8.0
    return _table(without, _descent_for(task, is_bound_up), favour, not is_bound_up)


def _descent_for(task: Task, is_bound_up: bool) -> type | None:
    dim = len(task.low)
    if task.is_integer.all():
        return None
    if dim > (
        MOST_VARIABLES if is_bound_up or task.has_residuals else _MOST_FOR_A_MATRIX
    ):
        return None if is_bound_up else LimitedBfgs
    return Marquardt if task.has_residuals else Bfgs


@lru_cache(maxsize=64)
def _table(
    without: str | None, descent: type | None, favour: float, has_lines: bool
) -> tuple[Floats, tuple[type, ...]]:
    kinds: list[type] = []
    columns = []
    for row in ROWS:
        kind = row.kind or descent
        if kind and without not in row.names and (has_lines or kind is not LineSearch):
            kinds.append(kind)
            share = row.share * (favour if kind is descent else 1.0)
            # Rows of one class draw on one pool of searches.
            columns.append(
                [
                    share,
                    row.room,
                    row.role,
                    kinds.index(kind),
                ]
            )
    return np.array(columns, float), tuple(kinds)
