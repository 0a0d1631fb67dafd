"""A solution as the user sees it: its message, its warnings and SciPy's result."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cqdds._base.status import Status
from cqdds._base.warn import warn
from cqdds._fit.solution import Findings, MissingErrors, Solution

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# These are SciPy's words, by which programs filter the warning.
_NO_COVARIANCE = "Covariance of the parameters could not be estimated"
AT_ZERO_COUNT = (
    "A bin expects no count, which acts as a bound: take `interval` and not the errors."
)
IMPOSSIBLE_COUNT = (
    "A bin holds a count where the model expects none, so the true deviance is larger "
    "than this one. Add a background to the model, or mask the bin."
)
_EVIDENCE = {
    "root": "the residuals are zero",
    "linear": "the model is linear in its parameters, so there is no other minimum",
    "noise": "the residuals look like noise",
    "pattern": "the residuals show a pattern",
    "few": "the residuals are not zero",
}
_MISSING_ERRORS = {
    MissingErrors.NO_JACOBIAN: "the fit ended before its Jacobian was taken",
    MissingErrors.JACOBIAN_NOT_FINITE: "the Jacobian at the answer is not finite",
    MissingErrors.NO_DEGREES_OF_FREEDOM: "there are no more residuals than parameters",
}
# SciPy's negative status codes, for a run that did not end of its own accord.
_INTERRUPTED = {Status.CALLBACK: -2, Status.RAISED: -1, Status.RUNNING: -1}


def message_of(solution: Solution, ending: str = "") -> str:
    """Why the fit ended, unless `ending` says so, and why it has no errors if none."""
    message, errors = ending or _why_it_ended(solution), solution.errors
    if errors is None:
        return message
    if errors.missing is MissingErrors.NO_JACOBIAN:
        is_nan = np.isnan(solution.residuals)
        if is_nan.any() and not is_nan.all():
            message += f" Residual {is_nan.argmax()} is NaN: is there NaN in the data?"
    if errors.missing and solution.cost < math.inf:
        message += f" The errors are unknown, since {_MISSING_ERRORS[errors.missing]}."
    if errors.is_at_zero_count:
        message += f" {AT_ZERO_COUNT}"
    return message


def _why_it_ended(solution: Solution) -> str:
    assert solution.termination is not None
    result, has_converged, is_cut_short = solution.termination
    findings = solution.findings
    message: str = result["message"]
    if result["status"] in _INTERRUPTED:
        return message
    if is_cut_short:
        return "The budget was spent before the likelihood was maximised."
    if result["status"] == Status.CONVERGED:
        if result["method"] == "local":
            message = "The one descent has ended."
        elif result["success"] and findings:
            message = _converged(findings) if has_converged else "No search gains more."
    if result["success"] and not has_converged:
        message += " The fit has not converged: a step should still gain."
    return message


def _converged(findings: Findings) -> str:
    text = f"Converged: {_EVIDENCE[findings.evidence]}"
    if findings.evidence in ("root", "linear") or not findings.rounds:
        return f"{text}."
    link = "and" if findings.evidence == "noise" else "but"
    return f"{text}, {link} a wider search found no better fit."


def has_warnings(solution: Solution) -> bool:
    """A quick test, which saves looking up the parameters' names for most fits."""
    errors = solution.errors
    return solution.is_doubtful or bool(
        errors and (errors.undetermined or errors.missing)
    )


def warnings_of(
    solution: Solution, names: Sequence[str], start: str, needs_errors: bool = True
) -> list[str]:
    """The texts of a solution's warnings.

    Args:
        solution: A finished one.
        names: What the user calls each parameter.
        start: The name of the argument that takes a guess, such as "p0".
        needs_errors: False where the problem may be a system of equations, whose root
            has no errors and needs none.
    """
    texts, findings, errors = [], solution.findings, solution.errors
    if findings and findings.is_poor_fit:
        texts.append(
            "This is probably not the best fit, or else the model does not suit the "
            f"data: about {findings.unexplained:.0%} of the data's variation is left as "
            f"a pattern in the residuals. Give a closer {start} or bounds, above all "
            "for places and frequencies, or give `stall` to search for longer."
        )
    elif findings and findings.alias:
        name, value = names[findings.alias[0]], findings.alias[1]
        texts.append(
            f"An alias fits as well, with {name} = {value:.6g}, which is nearer {start}. "
            f"The slower fit is returned; give bounds for {name} to choose."
        )
    if errors and errors.has_impossible_count:
        texts.append(IMPOSSIBLE_COUNT)
    if errors and errors.undetermined:
        texts.append(
            f"{_NO_COVARIANCE}; not determined by the data, and so given an infinite "
            f"error: {', '.join(names[j] for j in errors.undetermined)}. The residuals "
            "do not depend on such a parameter, or others can make up for it"
        )
    elif errors and errors.missing and needs_errors:
        texts.append(f"{_NO_COVARIANCE}; {_MISSING_ERRORS[errors.missing]}")
    return texts


def warn_of(texts: Iterable[str]) -> None:
    for text in texts:
        from scipy.optimize import OptimizeWarning

        warn(text, OptimizeWarning)


def scipy_result(solution: Solution) -> "OptimizeResult":
    """The solution with the fields of `scipy.optimize.least_squares`, and our own."""
    assert solution.termination is not None
    run = solution.termination.result
    result, status = type(run)(run), run["status"]
    if status in _INTERRUPTED:
        status = _INTERRUPTED[status]
    elif not solution.success:
        status = 0
    elif not 1 <= status <= 4:
        status = 1  # code that was written for SciPy takes only 1 to 4 for success
    result.update(
        x=solution.values,
        cost=solution.cost,
        fun=solution.residuals,
        success=solution.success,
        status=status,
        message=message_of(solution),
        xl=solution.minima,
        funl=solution.minimum_costs,
    )
    if solution.optimality is not None:
        jac, grad, optimality, active_mask, njev = solution.optimality
        result.update(jac=jac, grad=grad, optimality=optimality, active_mask=active_mask)
        result.update(
            njev=result.get("njev") or njev,
            covariance=solution.covariance,
            dof=solution.dof,
        )
        result["stderr"] = solution.stderr
    return result


def print_summary(solution: Solution, evaluations: int) -> None:
    """What `verbose` prints at the end."""
    assert solution.optimality is not None
    print(
        f"{message_of(solution)}\n{evaluations} evaluations, final cost "
        f"{solution.cost:.4e}, first-order optimality "
        f"{solution.optimality.optimality:.2e}."
    )
