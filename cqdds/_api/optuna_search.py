"""A surrogate search that follows the trials of one Optuna study.

The study is the only lasting record. The search reads each trial once when it finishes,
whichever process ran it, and is rebuilt from the trials if the box changes.

The cost is a function on the whole box, even though a trial may skip a parameter, or clip
and round it to a range of its own: the function is then constant along that coordinate.
So the search is told the point that it proposed. For a trial that it did not propose, any
value serves for a skipped parameter, and the middle of its range is used.
"""

import math
import statistics
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from cqdds._api.optimizer import Optimizer
from cqdds._api.optuna_space import Ranges, Variable
from cqdds._base.checks import Floats
from cqdds._problem.constraints import ReturnedConstraint

# Optuna decides when a study ends, so the search's own budget must never run out.
BUDGET = 2**40
# A pruned trial counts as no better than the median of this many latest complete ones.
RECENT_TRIALS = 50
# After this many proposals in a row that repeat a trial, points are drawn at random.
MOST_REPEATS = 10
# After this many random points that repeat a trial, the space counts as exhausted.
MOST_DRAWS = 100
# The search is rebuilt when the trials of other workers since its start exceed this share
# of the study. A new search takes its design and trust region from all the trials, which
# scores much better with many workers. Rebuilding so rarely costs O(1) for each trial.
UNPROPOSED_SHARE = 0.2

Params = dict[str, Any]


class Outcome(NamedTuple):
    """A finished trial's cost, to be minimised, and its constraints' values by name."""

    cost: float
    constraints: Mapping[str, float]


class Search:
    """An `Optimizer` on one box, with the trials that it knows of.

    Attributes:
        is_stale: A trial did not take its proposal, which would stay pending for ever.
    """

    def __init__(
        self,
        distributions: dict[str, BaseDistribution],
        constraint_names: list[str],
        rng: np.random.Generator,
    ) -> None:
        self.distributions, self.constraint_names = distributions, constraint_names
        self._variables = {name: Variable(d) for name, d in distributions.items()}
        variables = self._variables.values()
        self._optimizer = Optimizer(
            [variable.bounds for variable in variables],
            "surrogate",
            maxfev=BUDGET,
            rng=rng,
            constraints=ReturnedConstraint(ub=0.0) if constraint_names else (),
            integrality=[variable.is_integer for variable in variables],
            categorical=[variable.is_categorical for variable in variables],
            asynchronous=True,
        )
        self._rng = rng
        self.is_stale = False
        # The parameters that were proposed for each running trial.
        self.proposals: dict[int, Params] = {}
        # The pending points that each running trial's result will be told for.
        self._pending: dict[int, list[Floats]] = {}
        # Trials' numbers by their coordinates, for each set of parameters that was used.
        self._numbers: dict[tuple[str, ...], dict[tuple[float, ...], int]] = {}
        self._outcomes: dict[int, Outcome] = {}

    def propose(self, number: int, names: Collection[str]) -> Params:
        """Return new values of the named parameters, or none if there are no more."""
        for _ in range(MOST_REPEATS):
            if self._optimizer.done or not len(points := self._optimizer.ask(1)):
                break
            original = self._trial_with(self._params_of(points[0]))
            if original is None:
                return self._assign(number, points[0], names)
            if original in self._outcomes:
                self._tell([points[0]], self._outcomes[original])
            else:
                self._pending.setdefault(original, []).append(points[0])
        for _ in range(MOST_DRAWS):
            variables = self._variables.values()
            point = np.array([v.quantile(self._rng.random()) for v in variables])
            if self._trial_with(self._params_of(point)) is None:
                return self._assign(number, point, names)
        return {}

    def _assign(self, number: int, point: Floats, names: Collection[str]) -> Params:
        params = self._params_of(point)
        self._pending.setdefault(number, []).append(point)
        self._remember(number, params)
        self.proposals[number] = {name: params[name] for name in params if name in names}
        return dict(self.proposals[number])

    def expect(self, trial: FrozenTrial) -> None:
        """Avoid repeating a running trial, once it has all its parameters."""
        if trial.number not in self.proposals and self._is_whole(trial):
            self._remember(trial.number, trial.params)

    def learn(self, trial: FrozenTrial, outcome: Outcome) -> None:
        points = self._pending.pop(trial.number, [])
        proposal = self.proposals.pop(trial.number, None)
        if proposal is not None and not _follows(trial, proposal):
            self.is_stale = True
            return
        if not points and self._covers(trial):
            points = [self._point_of(trial.params)]
        if points:
            self._tell(points, outcome)
        self._outcomes[trial.number] = outcome
        # Another trial may lack a parameter only because its objective was an older one.
        took_a_branch = proposal is not None and trial.state == TrialState.COMPLETE
        if self._is_whole(trial) or (took_a_branch and self._covers(trial)):
            self._remember(trial.number, trial.params)

    def _is_whole(self, trial: FrozenTrial) -> bool:
        return trial.params.keys() >= self._variables.keys() and self._covers(trial)

    def _covers(self, trial: FrozenTrial) -> bool:
        names = self._variables.keys() & trial.params.keys()
        return bool(names) and all(
            self._variables[name].contains(trial.params[name]) for name in names
        )

    def _params_of(self, point: Floats) -> Params:
        pairs = zip(self._variables.items(), point, strict=True)
        return {name: variable.value(x) for (name, variable), x in pairs}

    def _point_of(self, params: Mapping[str, Any]) -> Floats:
        return np.array(
            [
                variable.coordinate(params[name])
                if name in params
                else variable.quantile(0.5)
                for name, variable in self._variables.items()
            ]
        )

    def _key(self, names: Sequence[str], params: Mapping[str, Any]) -> tuple[float, ...]:
        return tuple(self._variables[name].coordinate(params[name]) for name in names)

    def _remember(self, number: int, params: Mapping[str, Any]) -> None:
        names = tuple(name for name in self._variables if name in params)
        self._numbers.setdefault(names, {}).setdefault(self._key(names, params), number)

    def _trial_with(self, params: Mapping[str, Any]) -> int | None:
        """Return a trial that these parameters would repeat.

        They do if they agree with all that the trial used, since the objective then takes
        the same branches. Distinct points can so agree: they may differ only in skipped
        parameters, or round to one logarithmic integer.
        """
        for names, numbers in self._numbers.items():
            if (number := numbers.get(self._key(names, params))) is not None:
                return number
        return None

    def _tell(self, points: list[Floats], outcome: Outcome) -> None:
        values = None
        if self.constraint_names and outcome.cost < math.inf:
            # Optuna takes a constraint that was not set as satisfied.
            row = [outcome.constraints.get(name, 0.0) for name in self.constraint_names]
            values = [row] * len(points)
        self._optimizer.tell([outcome.cost] * len(points), values, points=points)


def _follows(trial: FrozenTrial, proposal: Mapping[str, Any]) -> bool:
    """Whether a trial took its proposal. `enqueue_trial` may have fixed a part of it."""
    for name in proposal.keys() & trial.params.keys():
        variable, taken = Variable(trial.distributions[name]), trial.params[name]
        expected = variable.coordinate(variable.nearest(proposal[name]))
        if not variable.contains(taken) or variable.coordinate(taken) != expected:
            return False
    return True


class Follower:
    """Reads a study's new trials, and keeps a `Search` on its present box."""

    def __init__(self, is_maximising: bool) -> None:
        self.search: Search | None = None
        self._sign = -1.0 if is_maximising else 1.0
        self._ranges = Ranges()
        self._constraint_names: set[str] = set()
        self._finished: list[tuple[FrozenTrial, Outcome]] = []
        self._recent_costs: deque[float] = deque(maxlen=RECENT_TRIALS)
        # The trials below `_next_number` that had not finished when they were last read.
        self._unfinished: set[int] = set()
        self._next_number = 0
        # The trials that the search has learnt since it was built, but did not propose.
        self._unproposed = 0

    def read(self, trials: Sequence[FrozenTrial], rng: np.random.Generator) -> None:
        """Catch up with all the trials of the study, which are in order of number."""
        known = len(self._finished)
        running = []
        for trial in self._unread(trials):
            self._ranges.widen(trial.distributions)
            if trial.state.is_finished():
                self._unfinished.remove(trial.number)
                self._ranges.count(trial.distributions)
                self._finished.append((trial, self._outcome_of(trial)))
            elif trial.state == TrialState.RUNNING:
                running.append(trial)
        box = self._ranges.distributions(), sorted(self._constraint_names)
        search = self.search
        if search is not None and (search.distributions, search.constraint_names) == box:
            for trial, outcome in self._finished[known:]:
                self._unproposed += trial.number not in search.proposals
                search.learn(trial, outcome)
        else:
            search = None
        is_outrun = self._unproposed > UNPROPOSED_SHARE * len(self._finished)
        if box[0] and (search is None or search.is_stale or is_outrun):
            self._unproposed = 0
            search = Search(*box, rng)
            for trial, outcome in self._finished:
                search.learn(trial, outcome)
        if search is not None:
            for trial in running:
                search.expect(trial)
        self.search = search

    def _unread(self, trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
        end = max(self._next_number, trials[-1].number + 1)
        self._unfinished.update(range(self._next_number, end))
        self._next_number = end
        # A trial that another process is creating may be missing from the list.
        indices = {
            bisect_left(trials, number, key=attrgetter("number"))
            for number in self._unfinished
        }
        found = (trials[index] for index in sorted(indices) if index < len(trials))
        return [trial for trial in found if trial.number in self._unfinished]

    def _outcome_of(self, trial: FrozenTrial) -> Outcome:
        # Older versions of Optuna have no `Trial.set_constraint`.
        constraints = getattr(trial, "constraints", {})
        self._constraint_names.update(constraints)
        cost = math.nan if trial.value is None else self._sign * trial.value
        if trial.state == TrialState.COMPLETE and math.isfinite(cost):
            self._recent_costs.append(cost)
        elif (
            trial.state == TrialState.PRUNED
            and self._recent_costs
            and self._constraint_names <= constraints.keys()
        ):
            # Its last report is not a final value, but the pruner judged it to be poor.
            cost = float(np.fmax(cost, statistics.median(self._recent_costs)))
        else:
            cost = math.inf
        return Outcome(cost, constraints)
