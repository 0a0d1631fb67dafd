"""The adaptive method's tables: its searches, and where its descents start."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from cqdds._core.local import Descent
from cqdds._core.population import Cmaes, LShade, ModelledCmaes, NoisySearch
from cqdds._core.portfolio import Portfolio
from cqdds._core.schedule import CoordinateSearch, Policy
from cqdds._methods.task import Task
from cqdds._problem.linear import MOST_VARIABLES

# A quadratic model's fit takes time as the sixth power of the variables. It is used with
# at most this many.
_MOST_FOR_A_MODEL = 12
# It also needs a budget of at most this, which is a sign that evaluations are slow.
_FRUGAL_BUDGET = 500
# CMA-ES is slow to bring a point onto its constraints, so with any it begins later.
_DELAY_UNDER_CONSTRAINTS = 30


class Row(NamedTuple):
    """A kind of search. Budgets are in evaluations for each variable."""

    name: str
    kind: type
    groups: tuple[str, ...] = ()  # the values of `without` that leave it out
    share: float = 0.0  # of the evaluations; with none, it only refines others' results
    delay: float = 0.0  # its first turn comes as if it had spent this
    least_budget: float = 0.0  # it runs only if this much of the budget remains
    is_used: bool = True  # if not, it only holds its place for a saved run


class Strategy(NamedTuple):
    """A way to draw the start of a descent."""

    name: str
    share: float
    delay: float = 0.0


SEARCHES = (
    Row("follow-up descent", Descent, ("local",)),
    Row("CMA-ES polish", Cmaes, ("well",)),
    Row("descent", Descent, ("local",), share=16.0),
    Row("coordinate search", CoordinateSearch, ("line",), share=0.001, least_budget=30),
    Row("CMA-ES", Cmaes, ("well",), share=3.5, delay=10),
    Row("L-SHADE", LShade, ("swarm",), share=0.3, delay=12, least_budget=150),
    Row("survey", Cmaes, ("survey", "well"), share=1.0, delay=41, least_budget=400),
    Row("hop", Cmaes, ("hop", "well"), share=0.7, delay=30),
)
STRATEGIES = (
    Strategy("anywhere", 1.0),
    Strategy("given", 4.0, delay=-1),
    Strategy("near the guess", 2.0, delay=-1),
    Strategy("near the incumbent", 2.0, delay=1),
    Strategy("confirmation", 1.0),
    Strategy("hop all", 10.0, delay=-1),
    Strategy("hop a few", 10.0),
    Strategy("midpoint", 1.0, delay=-1e9),  # it goes first whenever it is due
)
GROUPS = ("local", "well", "line", "swarm", "survey", "hop")

ONE_DESCENT = Row("descent", Descent)
_AVERAGING = Row("averaging CMA-ES", NoisySearch)

NewPolicy = Callable[..., Policy]


def portfolio_for(
    task: Task, searches: Sequence[Row], strategies: Sequence[Strategy]
) -> NewPolicy:
    if task.mode.noisy:
        return partial(Policy, [_AVERAGING])
    rows = [adapted for row in searches for adapted in _adapted(row, task)]
    return partial(Portfolio, rows, strategies)


def one_descent() -> NewPolicy:
    return partial(Policy, [ONE_DESCENT])


def can_descend(task: Task) -> bool:
    """Constraints need a matrix, which would be too large beyond MOST_VARIABLES."""
    is_too_large = _is_constrained(task) and len(task.low) > MOST_VARIABLES
    return not (task.is_integer.all() or is_too_large)


def _is_constrained(task: Task) -> bool:
    return task.has_constraints or task.inequalities is not None


def _adapted(row: Row, task: Task) -> list[Row]:
    """The row as it suits a task, if it does."""
    if row.kind is Descent:
        return [row] if can_descend(task) else []
    if row.kind is CoordinateSearch:
        return [] if _is_constrained(task) else [row]
    if row.name not in ("CMA-ES", "CMA-ES polish"):
        return [row]
    if _is_constrained(task):
        row = row._replace(delay=_DELAY_UNDER_CONSTRAINTS)
    # Both stay in the table, since a saved run may go on with another budget.
    is_frugal = _is_frugal(task)
    return [
        row._replace(is_used=not is_frugal),
        row._replace(kind=ModelledCmaes, is_used=is_frugal),
    ]


def _is_frugal(task: Task) -> bool:
    dim, mode = len(task.low), task.mode
    return (
        dim <= _MOST_FOR_A_MODEL
        and (task.budget.maxfev or _FRUGAL_BUDGET * dim + 1) <= _FRUGAL_BUDGET * dim
        and not (_is_constrained(task) or mode.batch or mode.asynchronous)
    )
