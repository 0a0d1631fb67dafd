"""Whether a failure ends the run, or is treated as a failed evaluation.

A failed evaluation has the worst cost, +inf. The choice follows `on_error`:

- "raise": every failure is raised.
- "skip": failures count as failed evaluations, and one warning at the end counts them.
- None: exceptions that a filter accepts, such as an overflow in open bounds, count as
  failed evaluations without a warning, except at the user's own starting points.

A failure that shows the function itself to be wrong is always raised; see `will_raise`.
"""

from collections.abc import Callable
from typing import TypeAlias

from cqdds._base.checks import Floats
from cqdds._base.warn import warn
from cqdds._engine.run import Run
from cqdds._problem.costs import FAILURE, Outcome, TooManyValues, shown_point
from cqdds._problem.returns import Residuals
from cqdds._workers.attempts import Cause, Failure, add_note, name_points

# Says whether an exception is to be treated as a failed evaluation.
ErrorFilter: TypeAlias = Callable[[BaseException], bool]

_ADVICE = (
    "A global search also tries points far from the start. If the function cannot take "
    "them, give bounds, return NaN for them, or pass on_error='skip'."
)


class OnError:
    """The failure policy of one run.

    Args:
        run: The run whose results are handled.
        skips: Whether `on_error` is "skip".
        is_failed_evaluation: The filter, if `on_error` is None.
        has_generated_starts: The rows of x0 were chosen by cqdds, and not by the user.
    """

    def __init__(
        self,
        run: Run,
        skips: bool = False,
        is_failed_evaluation: ErrorFilter | None = None,
        has_generated_starts: bool = False,
    ) -> None:
        self._run = run
        self._skips = skips
        self._is_failed_evaluation = is_failed_evaluation
        self._has_users_starts = not has_generated_starts and len(run.space.starts) > 0
        self._tally: dict[Cause, int] = {}
        self._first = ""  # describes the first skipped failure, for the warning

    @property
    def raises_all(self) -> bool:
        return not self._skips and self._is_failed_evaluation is None

    def depends_on_order(self, result: Outcome | Failure) -> bool:
        """Whether a result must wait until the results of all earlier points are in.

        The first valid result fixes the number of values that the others must have. It
        has to be the same one in whatever order the workers finish.
        """
        if self.raises_all or self._has_valid_result():
            return False
        if isinstance(result, Failure):
            return result.cause is Cause.MALFORMED
        return self._run.output_count is None

    def _with_length_checked(
        self, result: Outcome | Failure, point: Floats
    ) -> Outcome | Failure:
        """Return the result, or a failure if it has the wrong number of values."""
        if self._run.output_count and not isinstance(result, Failure):
            try:
                self._run.checked(point, result)
            except ValueError as error:
                return Failure(error, Cause.MALFORMED)
        return result

    def will_raise(self, result: Outcome | Failure, point: Floats | None = None) -> bool:
        """Whether `handle` would raise this result.

        Without a point: whether it would be raised wherever it had occurred.
        """
        if not isinstance(result, Failure):
            return False
        if result.cause is Cause.FATAL or self.raises_all:
            return True
        if isinstance(result.error, TooManyValues) and not self._has_users_starts:
            # The first result may have been truncated. Continuing would confine the
            # search to the points whose results are truncated likewise.
            return True
        if self._skips:
            if result.cause is not Cause.MALFORMED or point is None:
                return False
            # An invalid return value at the outset is probably a bug in the function.
            if isinstance(self._run.returns, Residuals):
                return self._is_users_start(point)
            return not self._has_valid_result()
        assert self._is_failed_evaluation is not None
        return (
            result.cause in (Cause.TIMED_OUT, Cause.DIED)
            or not self._is_failed_evaluation(result.error)
            or self._is_users_start(point)
        )

    def handle(self, result: Outcome | Failure, point: Floats) -> Outcome:
        """Return the outcome to tell the run.

        A failure is either raised, or recorded and replaced by the worst cost.
        """
        result = self._with_length_checked(result, point)
        if not isinstance(result, Failure):
            return result
        if self.will_raise(result, point):
            raise self.explained(result, point[None])
        # Keep the first error, to be raised if the run finds no finite cost. Under
        # "skip" this applies only to a function that has never returned a valid value.
        is_suspect = result.cause is Cause.MALFORMED and not self._has_valid_result()
        if self._run.suppressed_error is None and (is_suspect or not self._skips):
            name_points(result.error, point[None])
            self._run.suppressed_error = result.error
        if self._skips:
            self._tally[result.cause] = self._tally.get(result.cause, 0) + 1
            self._first = self._first or f"{shown_point(point)}: {result.reason}"
        return FAILURE

    def explained(self, failure: Failure, points: Floats) -> BaseException:
        """Return the exception, with notes on where it occurred and what to do."""
        name_points(failure.error, points)
        has_filter = not (self.raises_all or self._skips)
        is_away_from_x0 = not any(map(self._is_users_start, points))
        if has_filter and is_away_from_x0 and failure.cause is not Cause.FATAL:
            add_note(failure.error, _ADVICE)
        return failure.error

    def warn(self, kind: type[BaseException] | None, *details: object) -> None:
        """Warn of the skipped failures, unless an exception ended the run.

        The signature is that of `__exit__`, for `ExitStack.push`.
        """
        if kind is None and (count := sum(self._tally.values())):
            tally = ", ".join(f"{n} {cause}" for cause, n in self._tally.items())
            noun = "evaluation" if count == 1 else "evaluations"
            warn(
                f"{count} {noun} failed and counted as the worst cost ({tally}). The "
                f"first, at {self._first}"
            )

    def _has_valid_result(self) -> bool:
        """Whether any evaluation so far has not failed."""
        run = self._run
        return run.driver.progress[0] + len(run.early) > run.failures

    def _is_users_start(self, point: Floats | None) -> bool:
        starts = self._run.space.starts
        return self._has_users_starts and bool((starts == point).all(axis=1).any())
