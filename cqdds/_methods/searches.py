"""The adaptive method's tables: its searches, and where its descents start."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from cqdds._core.local import Descent
from cqdds._core.population import Cmaes, LShade, NoisySearch
from cqdds._core.portfolio import NoiseTest, NoisyPolicy, Portfolio, SurrogateRestarts
from cqdds._core.schedule import CoordinateSearch, Policy
from cqdds._core.surrogate import SurrogateSearch
from cqdds._methods.task import Task
from cqdds._problem.linear import MOST_VARIABLES

# The default method uses the surrogate search with at most this many variables. Beyond
# that, its training set holds too few points for each variable.
_MOST_FOR_SURROGATE = 20
# The history holds this many points for each variable, and for two more.
_HISTORY_PER_VARIABLE = 32
# It also has room for the rows of x0, up to this number.
_MOST_STARTS_KEPT = 2000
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
    history: int = 0  # how many evaluated points must be kept for it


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
    Row("surrogate", SurrogateSearch, ("surrogate",), share=2.0),
    Row("noise test", NoiseTest, ("surrogate",)),
)
STRATEGIES = (
    Strategy("anywhere", 1.0),
    Strategy("given", 4.0, delay=-1),
    Strategy("near the guess", 2.0, delay=-1),
    Strategy("near the incumbent", 2.0, delay=1),
    Strategy("confirmation", 1.0),
    Strategy("hop all", 10.0, delay=-1),
    Strategy("hop a few", 3.0),
    Strategy("midpoint", 1.0, delay=-1e9),  # it goes first whenever it is due
)
GROUPS = ("local", "well", "line", "swarm", "survey", "hop", "surrogate")

ONE_DESCENT = Row("descent", Descent)
_AVERAGING = Row("averaging CMA-ES", NoisySearch)

NewPolicy = Callable[..., Policy]


def portfolio_for(
    task: Task, searches: Sequence[Row], strategies: Sequence[Strategy]
) -> NewPolicy:
    rows = [adapted for row in searches for adapted in _adapted(row, task)]
    if task.mode.noisy:
        surrogates = [row for row in rows if row.kind is SurrogateSearch]
        return partial(NoisyPolicy, [_AVERAGING, *surrogates])
    return partial(Portfolio, rows, strategies)


def one_descent() -> NewPolicy:
    return partial(Policy, [ONE_DESCENT])


def surrogate_alone(task: Task) -> NewPolicy:
    row = _with_history(Row("surrogate", SurrogateSearch), task)
    return partial(SurrogateRestarts, [row])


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
    if row.kind is SurrogateSearch:
        return [_with_history(row, task)] if _suits_surrogate(task) else []
    if row.kind is NoiseTest:
        return [row] if _suits_surrogate(task) and can_descend(task) else []
    if row.name == "CMA-ES" and _is_constrained(task):
        return [row._replace(delay=_DELAY_UNDER_CONSTRAINTS)]
    return [row]


def _suits_surrogate(task: Task) -> bool:
    """Residuals and gradients tell a descent more than a model of the cost could learn.

    The budget plays no part here, since a saved run may go on with another.
    """
    is_informed = task.has_residuals or task.has_derivatives
    return len(task.low) <= _MOST_FOR_SURROGATE and not is_informed


def _with_history(row: Row, task: Task) -> Row:
    starts = min(len(task.starts), _MOST_STARTS_KEPT)
    return row._replace(history=_HISTORY_PER_VARIABLE * (len(task.low) + 2) + starts)
