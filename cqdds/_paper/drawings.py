"""The plots that only the reproduction's report draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The boxes of the flow chart from top to bottom: lines of Algorithm 1, and what they do.
_STEPS = (
    ("1-11", "Evaluate two positions for each agent, keep the best\nas g, and compute δ"),
    ("14-15", "Set the learning rate α (eq. 24), and select an agent"),
    ("16-26", "Step each δ that is outside the band of eq. 23"),
    ("27", "Solve eq. 25 for the agent's position r"),
    ("28", "Draw ρ from the Chebyshev map (eq. 27)"),
    ("29", "Form x = ρ r + (1 − ρ) g (eq. 28)"),
    ("30-34", "Evaluate x, and replace g if x is better"),
    ("", "Return g"),
)


def workflow(ax: "Axes") -> "Axes":
    """Draw Algorithm 1 as a flow chart, the counterpart of the paper's Figure 4."""
    first_in_loop, last_in_loop = 1, len(_STEPS) - 2
    arrow: dict[str, Any] = {"arrowstyle": "-|>", "color": "0.2", "shrinkA": 0}
    for row, (lines, text) in enumerate(_STEPS):
        is_in_loop = first_in_loop <= row <= last_in_loop
        half_height = 0.4 if "\n" in text else 0.28
        ax.fill_between(
            [0, 1],
            row - half_height,
            row + half_height,
            facecolor="#e1ecfa" if is_in_loop else "#f3f5f7",
            edgecolor="0.4",
        )
        ax.text(0.5, row, text, ha="center", va="center", fontsize=9)
        ax.text(-0.02, row, lines, ha="right", va="center", fontsize=8, color="0.35")
        if row + 1 < len(_STEPS):
            ax.annotate("", (0.5, row + 0.76), (0.5, row + half_height), arrowprops=arrow)
    rows = [last_in_loop, last_in_loop, first_in_loop]
    ax.plot([1, 1.08, 1.08], rows, color="0.2", linewidth=1)
    ax.annotate("", (1, first_in_loop), (1.08, first_in_loop), arrowprops=arrow)
    middle = (first_in_loop + last_in_loop) / 2
    ax.text(1.1, middle, "next iteration, while t < T", rotation=90, va="center")
    ax.text(-0.02, -0.5, "lines", ha="right", va="center", fontsize=8, color="0.35")
    ax.set(xlim=(-0.13, 1.15), ylim=(len(_STEPS) - 0.6, -0.6), xticks=[], yticks=[])
    ax.set_axis_off()
    return ax


def sensitivity(
    title: str,
    setting: str,
    values: Sequence[float],
    ratios: Sequence[tuple[float, float, float]],
    ax: "Axes",
) -> "Axes":
    """Draw ratios of errors against one setting, whose values are spaced evenly.

    Each ratio comes with the two ends of its interval.
    """
    steps = np.arange(len(values))
    ratio, low, high = np.transpose(ratios)
    ax.plot(steps, np.ones(len(steps)), ":", color="0.5", linewidth=1)
    ax.plot(steps, ratio, "o-", color="C0", markersize=3)
    ax.fill_between(steps, low, high, color="C0", alpha=0.15, linewidth=0)
    # The axis spans at least a factor of four, so that noise does not look like a trend.
    limits = min(0.5, low.min() / 1.1), max(2, high.max() * 1.1)
    ax.set(yscale="log", ylim=limits, ylabel="relative error")
    ax.set(xlabel=setting, title=title)
    ax.set_xticks(steps, [f"{value:g}".replace("-", "−") for value in values])
    return ax
