"""What a run makes of a failure: it raises it, skips it or is_failed_evaluation it."""

from collections.abc import Callable
from typing import TypeAlias

from cqdds._base.checks import Floats
from cqdds._base.warn import warn
from cqdds._engine.run import Run
from cqdds._problem.costs import FAILURE, Outcome, TooManyValues, shown_point
from cqdds._problem.returns import Residuals
from cqdds._workers.attempts import Cause, Failure, add_note, name_points

ErrorFilter: TypeAlias = Callable[[BaseException], bool]

_ADVICE = (
    "A global search also tries points far from the start. If the function cannot take "
    "them, give bounds, return NaN for them, or pass on_error='skip'."
)


class OnError:
    """A failure that is not raised counts as the worst cost.

    Args:
        skips: Bear any failure, and warn once in the end.
        is_failed_evaluation: Otherwise, which errors count as the worst cost.
        has_generated_starts: The rows of x0 are not the user's.
    """

    def __init__(
        self,
        run: Run,
        skips: bool = False,
        is_failed_evaluation: ErrorFilter | None = None,
        has_generated_starts: bool = False,
    ) -> None:
        self._run, self._skips, self._is_failed_evaluation = (
            run,
            skips,
            is_failed_evaluation,
        )
        self._has_users_starts = not has_generated_starts and len(run.space.starts) > 0
        self._tally: dict[Cause, int] = {}
        self._first = ""

    @property
    def raises_all(self) -> bool:
        return not self._skips and self._is_failed_evaluation is None

    def depends_on_order(self, result: Outcome | Failure) -> bool:
        """The first proper value shows what one is, and so must be the same each time."""
        if self.raises_all or self._has_proper_value():
            return False
        if isinstance(result, Failure):
            return result.cause is Cause.MALFORMED
        return self._run.output_count is None

    def _sized(self, result: Outcome | Failure, point: Floats) -> Outcome | Failure:
        """An outcome of the wrong length is a failure."""
        if self._run.output_count and not isinstance(result, Failure):
            try:
                self._run.checked(point, result)
            except ValueError as error:
                return Failure(error, Cause.MALFORMED)
        return result

    def will_raise(self, result: Outcome | Failure, point: Floats | None = None) -> bool:
        """Without a point: whether it would, wherever it happened."""
        if not isinstance(result, Failure):
            return False
        if result.cause is Cause.FATAL or self.raises_all:
            return True
        if isinstance(result.error, TooManyValues) and not self._has_users_starts:
            return True  # else the search would keep to the values that were cut short
        if self._skips:
            is_improper = result.cause is Cause.MALFORMED and point is not None
            if is_improper and isinstance(self._run.returns, Residuals):
                return self._is_users_start(point)
            return is_improper and not self._has_proper_value()
        assert self._is_failed_evaluation is not None
        return (
            result.cause in (Cause.TIMED_OUT, Cause.DIED)
            or not self._is_failed_evaluation(result.error)
            or self._is_users_start(point)
        )

    def handle(self, result: Outcome | Failure, point: Floats) -> Outcome:
        """Return the outcome for the run. A failure is raised, or noted and borne."""
        result = self._sized(result, point)
        if not isinstance(result, Failure):
            return result
        if self.will_raise(result, point):
            raise self.explained(result, point[None])
        # Even where failures are skipped, a function with no proper value is at fault.
        is_suspect = result.cause is Cause.MALFORMED and not self._has_proper_value()
        if self._run.suppressed_error is None and (is_suspect or not self._skips):
            name_points(result.error, point[None])
            self._run.suppressed_error = result.error
        if self._skips:
            self._tally[result.cause] = self._tally.get(result.cause, 0) + 1
            self._first = self._first or f"{shown_point(point)}: {result.reason}"
        return FAILURE

    def explained(self, failure: Failure, points: Floats) -> BaseException:
        """Its error, with notes of where it happened and of what may help."""
        name_points(failure.error, points)
        is_unforgiven = not (self.raises_all or self._skips)
        is_far = not any(map(self._is_users_start, points))
        if is_unforgiven and is_far and failure.cause is not Cause.FATAL:
            add_note(failure.error, _ADVICE)
        return failure.error

    def warn(self, kind: type[BaseException] | None, *details: object) -> None:
        """For `ExitStack.push`."""
        if kind is None and (count := sum(self._tally.values())):
            tally = ", ".join(f"{n} {cause}" for cause, n in self._tally.items())
            warn(
                f"{count} evaluation{'s' * (count > 1)} failed and counted as the worst "
                f"cost ({tally}). The first, at {self._first}"
            )

    def _has_proper_value(self) -> bool:
        run = self._run
        return run.driver.progress[0] + len(run.early) > run.failures

    def _is_users_start(self, point: Floats | None) -> bool:
        starts = self._run.space.starts
        return self._has_users_starts and bool((starts == point).all(axis=1).any())
