"""A fit in words and figures: as text, and as a table for a notebook."""

import html
import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.fitting import highest_rival
from cqdds._fit.problems import NamedProblem
from cqdds._fit.solution import Solution

# Correlations of at least this size are listed,
_STRONG_CORRELATION = 0.7
# but no more than this many.
_MOST_CORRELATIONS = 6
# The most other minima that are listed.
_MOST_RIVALS = 3
# With fewer counts in a median bin, the deviance does not have a chi-square distribution.
_ENOUGH_COUNTS = 5


class Remarks(NamedTuple):
    """The texts that end a report."""

    message: str
    warnings: list[str]


class Row(NamedTuple):
    name: str
    value: str
    error: str
    remark: str


def as_text(problem: NamedProblem, solution: Solution, remarks: Remarks) -> str:
    lines, notes = aligned(rows_of(problem, solution)), _notes(problem, solution, remarks)
    return "\n".join([_title(problem, solution), "", *lines, "", *notes])


def aligned(rows: list[Row]) -> list[str]:
    name, value, error, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        f"  {row.name:<{name}}  {row.value:>{value}} {'±' if row.error else ' '} "
        f"{row.error:<{error}}  {row.remark}".rstrip()
        for row in rows
    ]


def as_html(problem: NamedProblem, solution: Solution, remarks: Remarks) -> str:
    rows = [("parameter", "value", "error", ""), *rows_of(problem, solution)]
    return html_table(_title(problem, solution), rows, _notes(problem, solution, remarks))


def html_table(title: str, rows: Sequence[tuple[str, ...]], notes: list[str]) -> str:
    """The first row is the head."""
    head, *body = (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(rows, ["th"] + ["td"] * (len(rows) - 1), strict=True)
    )
    return (
        f"<div><p>{html.escape(title)}</p><table><thead>{head}</thead>"
        f"<tbody>{''.join(body)}</tbody></table>"
        f"<p>{'<br>'.join(map(html.escape, notes))}</p></div>"
    )


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits and the value to match, with any exponent shared."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", f"{error:.2g}"
    exponent = int(f"{max(abs(value), error):e}".partition("e")[2])
    # The power of ten of the last digit that is shown.
    last = max(int(f"{error:.1e}".partition("e")[2]) - 1, exponent - 15)
    if exponent >= -4 and last <= 0:
        return f"{value:z.{-last}f}", f"{error:.{-last}f}"
    digits, unit = max(0, exponent - last), 10.0**exponent
    return (
        f"{value / unit:z.{digits}f}e{exponent:+03d}",
        f"{error / unit:.{digits}f}e{exponent:+03d}",
    )


def _title(problem: NamedProblem, solution: Solution) -> str:
    kind = "bins of counts" if problem.likelihood.is_poisson else "points"
    kind = "complex points" if np.iscomplexobj(problem.data.y) else kind
    what = "Fit" if solution.success else "FAILED fit"
    return f"{what} of {problem.model.title} to {problem.data.y.size:,} {kind}"


def rows_of(problem: NamedProblem, solution: Solution) -> list[Row]:
    rows, (_, lows, highs) = [], problem.limits
    errors = solution.stderr
    priors = {}
    if problem.priors is not None:
        indices, means, deviations, _ = problem.priors
        pairs = (
            " ± ".join(rounded(*pair)) for pair in zip(means, deviations, strict=True)
        )
        priors = dict(zip(indices.tolist(), pairs, strict=True))
    for j, (name, value, error, low, high) in enumerate(
        zip(problem.model.names, solution.values, errors, lows, highs, strict=True)
    ):
        if low == high:
            rows.append(Row(name, f"{value:.12g}", "", "fixed"))
            continue
        remarks = ["not determined"] if error == math.inf and solution.success else []
        # At a bound means within a thousandth of the error and a millionth of the range.
        reach = 1e-3 * error if error < math.inf else 0.0
        for side, gap in ("lower", value - low), ("upper", high - value):
            if gap <= min(reach, 1e-6 * (high - low)):
                remarks.append(f"at its {side} bound")
        if j in priors:
            remarks.append(f"prior {priors[j]}")
        rows.append(Row(name, *rounded(value, error), ", ".join(remarks)))
    return rows


def _notes(problem: NamedProblem, solution: Solution, remarks: Remarks) -> list[str]:
    if not math.isfinite(solution.chi2):
        return [remarks.message]
    return [
        *goodness(problem, solution),
        *_correlations(problem.model.names, solution),
        *_rivals(problem, solution),
        remarks.message,
        *(f"Warning: {text}" for text in remarks.warnings),
    ]


def goodness(problem: NamedProblem, solution: Solution) -> list[str]:
    from scipy.special import chdtrc

    (_, y, weights, _), chi2, dof = problem.data, solution.chi2, solution.dof
    likelihood, loss = problem.likelihood, problem.objective.loss
    freedom = f"for {dof:,} degree{'s' * (dof != 1)} of freedom"
    if loss != "linear":
        return [f"Twice the robust cost is {chi2:.5g}, {freedom}."]
    if dof <= 0:
        return [f"Chi-square is {chi2:.5g}, with no degree of freedom."]
    if weights is None and not likelihood.is_absolute:
        text = (
            f"The residuals' standard deviation is {math.sqrt(chi2 / dof):.3g}, {freedom}"
        )
        variation = float((abs(y - y.mean()) ** 2).sum())
        return [text + (f"; R² = {1 - chi2 / variation:.5f}." if variation else ".")]
    name = "The deviance" if likelihood.is_poisson else "Chi-square"
    text = f"{name} is {chi2:.5g} {freedom}, or {chi2 / dof:.3g} for each"
    if not likelihood.is_absolute:
        return [
            f"{text}.",
            f"The errors are for {math.sqrt(chi2 / dof):.3g} times sigma.",
        ]
    if likelihood.is_poisson and np.median(y) < _ENOUGH_COUNTS:
        return [f"{text}; the counts are too few for a p-value."]
    return [f"{text}; p = {chdtrc(dof, chi2):.2g}."]


def _correlations(names: list[str], solution: Solution) -> list[str]:
    errors = solution.stderr
    pairs = [
        (solution.covariance[i, j] / errors[i] / errors[j], names[i], names[j])
        for i, j in combinations(np.flatnonzero((errors > 0) & (errors < np.inf)), 2)
    ]
    strong = [
        f"{first} and {second} {correlation:+.3f}"
        for correlation, first, second in sorted(pairs, key=lambda pair: -abs(pair[0]))
        if abs(correlation) >= _STRONG_CORRELATION
    ]
    if len(strong) > _MOST_CORRELATIONS:
        strong[_MOST_CORRELATIONS:] = [f"{len(strong) - _MOST_CORRELATIONS} more"]
    return [f"Strong correlations: {'; '.join(strong)}."] if strong else []


def _rivals(problem: NamedProblem, solution: Solution) -> list[str]:
    """A line for each other minimum that fits about as well."""
    errors, lines = solution.stderr, []
    variance = float(problem.likelihood.unit(solution.chi2, solution.dof))
    highest = highest_rival(solution.chi2, variance)
    others = zip(solution.minima[1:], 2 * solution.minimum_costs[1:], strict=True)
    for values, chi2 in others:
        if chi2 <= highest and _is_distinct(values, solution.values, errors):
            changes = ", ".join(
                f"{problem.model.names[j]} = {rounded(values[j], errors[j])[0]}"
                for j in np.flatnonzero(abs(values - solution.values) > errors)
            )
            rise = (chi2 - solution.chi2) / (variance or math.inf)
            lines.append(f"Another minimum fits as well (Δχ² = {rise:+z.1f}): {changes}.")
    return lines[:_MOST_RIVALS]


def _is_distinct(values: Floats, best: Floats, errors: Floats) -> bool:
    """Whether it differs by more than the errors, even after like terms are swapped."""
    order = best.argsort()
    is_moved = (abs(values - best) > errors).any()
    return bool(is_moved and (abs(np.sort(values) - best[order]) > errors[order]).any())
