"""The search for the best joint fit.

A global search of all parameters at once would be slow, and one wrong set would be lost
in the residuals of many right ones. So searches are made on single sets, and only
descents on them all. Each set's model is then called about equally often, however many
sets there are.

1. If any start is missing, the set with the strongest signal is fitted alone. Its shared
   values are held while each other set is fitted, from its neighbour's answer.
2. All parameters descend together.
3. Each set's residuals are tested on their own. A set that fails gets a search with the
   shared values held. If any gains, stage 2 runs again.
4. The worst sets that still fail get a search with the shared values free. If that ends
   at another minimum, its shared values are tried on all the sets.
5. If a small problem still fits badly, it gets the global search as a whole. That serves
   where no single set determines the shared values.

The budget counts the calls of each set's model, which is called once in a joint
evaluation. So searches of different sets do not add up.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._core.fitting import (
    NoiseTest,
    is_doubtful,
    is_preferred,
    is_slight,
    unexplained_share,
)
from cqdds._engine.failures import is_model_failure
from cqdds._fit.joint.model import JointModel
from cqdds._fit.likelihood import normal_approximation
from cqdds._fit.parameters import Limits
from cqdds._fit.problems import NamedProblem, Objective, Problem
from cqdds._fit.residuals import ModelResiduals
from cqdds._fit.solution import Solution
from cqdds._fit.solve import solve_once
from cqdds._fit.stage import Budget, Options
from cqdds._methods.rules import StopRules

# The most times that stages 3 and 4 run.
_MOST_ROUNDS = 6
# The most sets that get a search with the shared values free.
_MOST_FREE_SEARCHES = 3
# The most free parameters for stage 5.
_MOST_FOR_WHOLE_SEARCH = 30
# A set's search has made progress if it gains more than this in chi-square.
_MIN_PROGRESS = 1.0
# The share of the remaining budget that a search may use. The last descent needs some.
_SEARCH_SHARE = 0.5
# Residuals that hold at most this share of a set's variation are rounding errors.
_ROUNDING_SHARE = 1e-16


class Verdict(NamedTuple):
    """What one set's residuals say.

    Attributes:
        unexplained: The share of its variation that a better fit might still explain.
        has_pattern: They fail the test for noise.
        is_settled: They are small noise, and the set's own parameters are determined.
    """

    unexplained: float
    has_pattern: bool
    is_settled: bool

    @property
    def is_poor_fit(self) -> bool:
        return self.has_pattern and is_doubtful(self.unexplained, False)


class JointSearch:
    """`run` takes the place of the solver's own search.

    Attributes:
        has_searched: Whether there was more than a descent from the user's start.
        is_cut_short: Whether the budget ended or prevented a search.
    """

    def __init__(self, problem: NamedProblem) -> None:
        assert isinstance(problem.model, JointModel)
        self._named, self._model, self._limits = problem, problem.model, problem.limits
        self._is_shared = np.zeros(len(self._model.names), bool)
        self._is_shared[[self._model.indices[name] for name in self._model.shared]] = True
        self._is_free = problem.limits.low < problem.limits.high
        self._tests = [self._test_of(i) for i in range(len(self._model.sets))]
        self._calls_alone = np.zeros(len(self._tests), int)  # of each set's model
        self._has_joint_fit = False
        self.has_searched = self.is_cut_short = False

    def run(self, problem: Problem, budget: Budget, options: Options) -> Solution:
        self._problem, self._budget, self._options = problem, budget, options
        start = self._limits.start
        best = self._descend(self._first_values() if np.isnan(start).any() else start)
        assert best is not None
        if options.method == "local":
            return best
        tried: set[int] = set()
        for _ in range(_MOST_ROUNDS):
            verdicts = self.verdicts(best)
            unsettled = [
                i for i, verdict in enumerate(verdicts) if not verdict.is_settled
            ]
            unsettled.sort(key=lambda i: -verdicts[i].unexplained)
            better = self._improve_sets(best, unsettled)
            while better is None and len(tried) < _MOST_FREE_SEARCHES:
                if (i := next((i for i in unsettled if i not in tried), None)) is None:
                    break
                tried.add(i)
                with self._away_from_start():
                    better = self._try_shared_values_of(i, best, verdicts[i])
            if better is None:
                break
            best = better
        return self._search_as_a_whole(best) or best

    def verdicts(self, solution: Solution) -> list[Verdict]:
        verdicts, is_unknown = [], np.isinf(solution.stderr) & ~self._is_shared
        if not solution.cost < np.inf:
            return [Verdict(1.0, True, False)] * len(self._tests)
        for i, (test, variation) in enumerate(self._tests):
            residuals = solution.residuals[self._model.rows[i]]
            [is_noise], [patterned] = test.analyse(residuals[None].copy())
            squares = float(residuals @ residuals)
            # Constant data has no variation, and is matched if its residuals vanish.
            unexplained = unexplained_share(patterned, squares, variation or 1.0)
            has_pattern = bool(not is_noise and unexplained > _ROUNDING_SHARE)
            is_determined = not is_unknown[self._model.columns[i]].any()
            is_settled = not has_pattern and is_slight(unexplained) and is_determined
            verdicts.append(Verdict(unexplained, has_pattern, is_settled))
        return verdicts

    @contextmanager
    def _away_from_start(self) -> Iterator[None]:
        """A stage raises if the model fails at its start. That is no error if the start
        is not the user's."""
        try:
            yield
        except Exception as error:
            if self._options.on_error == "raise" or not is_model_failure(error):
                raise

    def _test_of(self, i: int) -> tuple[NoiseTest, float]:
        """A set's test for noise, and its sum of squares about the best constant."""
        data = self._model.flat_sets[i]
        if self._named.likelihood.is_poisson:
            data = data._replace(weights=normal_approximation(data.y)[1])
        curve = ModelResiduals(self._model, data).curve(())
        deviations = curve.deviations(None)
        variation = 0.0 if deviations is None else float(deviations @ deviations)
        is_robust = self._named.objective.loss != "linear"
        return NoiseTest(curve, data.y.size, is_robust), variation

    def _first_values(self) -> Floats:
        """Stage 1."""
        model, values = self._model, self._limits.start.copy()
        first = int(np.argmax([variation for _, variation in self._tests]))
        is_held = np.zeros(len(values), bool)
        for i in [*range(first, len(self._tests)), *range(first - 1, -1, -1)]:
            columns, neighbour = model.columns[i], i - np.sign(i - first)
            if not np.isnan(values[columns]).any():
                continue
            guess, found = values.copy(), None
            for name, j in zip(model.models[i].names, columns.tolist(), strict=True):
                if np.isnan(values[j]) and name in model.models[neighbour].names:
                    guess[j] = values[model.index(name, neighbour)]
            if i != first:
                with self._away_from_start():
                    found = self._search_set(i, guess, is_held)
            if found is None:  # the other sets' values may not suit this set's model
                is_held[columns] = False
                found = self._search_set(i, self._limits.start, is_held)
            if found is not None:
                values[columns] = found.values
                is_held[columns] = self._is_shared[columns]
        return values

    def _improve_sets(self, best: Solution, sets: list[int]) -> Solution | None:
        """Stage 3. Return the new joint fit, if it is better."""
        values = best.values.copy()
        for i in sets:
            found = self._search_set(i, best.values, self._is_shared)
            # A descent that stays in its minimum says that the guess led there.
            is_same = (
                found and best.success and found.findings and found.findings.is_guessed
            )
            if (
                found is not None
                and not is_same
                and self._gain(i, best, found) > _MIN_PROGRESS
            ):
                values[self._model.columns[i]] = found.values
        if best.success and (values == best.values).all():
            return None
        return self._if_better(self._descend(values), best, is_protected=False)

    def _try_shared_values_of(
        self, source: int, best: Solution, verdict: Verdict
    ) -> Solution | None:
        """Stage 4, for one set."""
        columns = self._model.columns[source]
        if not (self._is_shared & self._is_free)[columns].any():
            return None
        found = self._search_set(source, best.values, np.zeros_like(self._is_shared))
        if found is None or not is_preferred(self._gain(source, best, found), True):
            return None
        # In the same minimum, the set merely prefers slightly different shared values.
        if found.findings and found.findings.is_guessed and not verdict.is_poor_fit:
            return None
        values = best.values.copy()
        values[columns] = found.values
        for i in (i for i in range(len(self._tests)) if i != source):
            if (own := self._search_set(i, values, self._is_shared)) is not None:
                values[self._model.columns[i]] = own.values
        return self._if_better(self._descend(values), best, is_protected=True)

    def _search_as_a_whole(self, best: Solution) -> Solution | None:
        """Stage 5."""
        if self._is_free.sum() > _MOST_FOR_WHOLE_SEARCH:
            return None
        verdicts = self.verdicts(best)
        is_unguessed = np.isnan(self._limits.start[self._is_shared]).any()
        are_all_weak = not any(is_slight(verdict.unexplained) for verdict in verdicts)
        is_poor = not best.success or any(verdict.is_poor_fit for verdict in verdicts)
        if not (is_poor or (is_unguessed and are_all_weak)):
            return None
        self.has_searched = True
        found = self._solve_jointly(self._problem, self._options, _SEARCH_SHARE)
        return self._if_better(found, best, is_protected=True)

    def _if_better(
        self, new: Solution | None, best: Solution, is_protected: bool
    ) -> Solution | None:
        if new is None or not new.cost < np.inf or (best.success and not new.success):
            return None
        if not best.success:
            return new if new.success or new.cost < best.cost else None
        gain = self._in_chi2(best.chi2 - new.chi2, new)
        return new if is_preferred(gain, is_protected, _MIN_PROGRESS) else None

    def _gain(self, i: int, best: Solution, found: Solution) -> float:
        """By how much set i's own fit is lower than its part of the joint one."""
        if not best.cost < np.inf:
            return np.inf
        own = self._set_problem(i, best.values, self._is_shared)
        chi2 = own.chi2_of(best.residuals[self._model.rows[i]], own.limits.start)
        return self._in_chi2(chi2 - found.chi2, found)

    def _in_chi2(self, change: float, solution: Solution) -> float:
        unit = float(self._named.likelihood.unit(solution.chi2, max(solution.dof, 1)))
        return change / unit if unit else np.inf * change

    def _set_problem(self, i: int, values: Floats, is_held: np.ndarray) -> NamedProblem:
        model, columns = self._model, self._model.columns[i]
        start, (_, low, high) = values[columns], self._limits
        ends = (np.where(is_held[columns], start, end[columns]) for end in (low, high))
        priors = self._problem.priors
        return NamedProblem(
            model.models[i],
            model.sets[i],
            Limits(start, *ends),
            self._named.likelihood,
            Objective(*self._named.objective[:2]),  # constraints hold only jointly
            priors and priors.among(columns),
        )

    def _search_set(self, i: int, values: Floats, is_held: np.ndarray) -> Solution | None:
        """The fit of set i alone, unless it has nothing to fit, no budget or no value."""
        if not (self._is_free & ~is_held)[self._model.columns[i]].any():
            return None
        budget, calls = self._budget, self._calls_alone
        # The budget has been charged with the calls of the set that has had the most.
        most = int(calls.max())
        rules = budget.for_descent(_SEARCH_SHARE, reserve=int(calls[i]) - most + 1)
        if rules is None:
            self.is_cut_short = True
            return None
        self.has_searched = True
        own = Budget(
            StopRules(rules.maxfev, None, rules.maxtime, None, budget.rules.stall)
        )
        problem = self._set_problem(i, values, is_held)
        try:
            stand_in = self._model.called[i]
            found = solve_once(problem.for_solver(stand_in=stand_in), own, self._options)
        except Exception as error:
            vars(error).pop("cqdds_result", None)  # it is not the joint fit's
            error.add_note(f"It happened in data set {i}.")
            raise
        finally:
            calls[i] += own.evaluations or 1  # a stage that raises has charged nothing
            budget.evaluations += int(calls.max()) - most
        self.is_cut_short |= _has_met_limit(found)
        return found if found.cost < np.inf else None

    def _descend(self, values: Floats) -> Solution | None:
        """Stage 2."""
        limits = self._limits._replace(start=values)
        problem = self._problem._replace(starts=limits.filled_start()[None], unguessed=())
        return self._solve_jointly(problem, self._options.for_descent(), 1.0)

    def _solve_jointly(
        self, problem: Problem, options: Options, share: float
    ) -> Solution | None:
        rules = self._budget.for_descent(share)
        if rules is None and not self._has_joint_fit:  # there must be a result
            rules = StopRules(1)
        self._has_joint_fit = True
        if rules is None:
            self.is_cut_short = True
            return None
        own = Budget(StopRules(rules.maxfev, None, rules.maxtime))
        solution = solve_once(problem, own, options)
        self._budget.evaluations += own.evaluations
        self.is_cut_short |= _has_met_limit(solution)
        return replace(solution, findings=None)


def _has_met_limit(solution: Solution) -> bool:
    assert solution.termination is not None
    return solution.termination.result["status"] in (Status.MAXFEV, Status.MAXTIME)
