"""A joint fit in words and figures: the shared parameters, and a row for each set."""

import math

import numpy as np

from cqdds._fit import report
from cqdds._fit.joint.model import JointModel
from cqdds._fit.problems import NamedProblem
from cqdds._fit.solution import Solution

# With more sets than this, the table shows only the first and last few.
_MOST_SETS = 12
_SETS_AT_EACH_END = 4


def as_text(problem: NamedProblem, solution: Solution, remarks: report.Remarks) -> str:
    title, shared, table, notes = _parts(problem, solution, remarks)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "".join(f"  {cell:>{width}}" for cell, width in zip(row, widths, strict=True))
        for row in table
    ]
    blocks = [[title], report.aligned(shared) if shared else [], lines, notes]
    return "\n\n".join("\n".join(map(str.rstrip, block)) for block in blocks if block)


def as_html(problem: NamedProblem, solution: Solution, remarks: report.Remarks) -> str:
    title, shared, table, notes = _parts(problem, solution, remarks)
    first = report.html_table(title, [("shared", "value", "error", ""), *shared], [])
    return first + report.html_table("", table, notes)


def _parts(
    problem: NamedProblem, solution: Solution, remarks: report.Remarks
) -> tuple[str, list[report.Row], list[tuple[str, ...]], list[str]]:
    model = problem.model
    assert isinstance(model, JointModel)
    count, rows = len(model.sets), report.rows_of(problem, solution)
    title = (
        f"{'Joint fit' if solution.success else 'FAILED joint fit'} of {model.title} to "
        f"{count:,} data set{'s' * (count != 1)} with "
        f"{sum(data.y.size for data in model.sets):,} points"
    )
    local = [name for name in model.indices if name not in model.shared]
    is_scaled = problem.data.weights is not None or problem.likelihood.is_absolute
    table = [("set", *local, "rms residual" + " / σ" * is_scaled)]
    for i in range(count):
        cells = (model.index(name, i) for name in local)
        residuals = solution.residuals[model.rows[i]]
        rms = math.sqrt(np.mean(residuals**2))
        table.append(
            (str(i), *(_cell(rows[j]) if j >= 0 else "" for j in cells), f"{rms:.3g}")
        )
    if count > _MOST_SETS:
        gap = ("...", *[""] * (len(local) + 1))
        table[1 + _SETS_AT_EACH_END : -_SETS_AT_EACH_END] = [gap]
    notes = report.goodness(problem, solution) if math.isfinite(solution.chi2) else []
    notes += [remarks.message, *(f"Warning: {text}" for text in remarks.warnings)]
    return title, [rows[model.indices[name]] for name in model.shared], table, notes


def _cell(row: report.Row) -> str:
    text = f"{row.value} ± {row.error}" if row.error else row.value
    return f"{text} ({row.remark})" if row.remark else text
