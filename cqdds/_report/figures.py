"""Plots laid out as panels of one image."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cqdds._base import extras
from cqdds._report.page import Page

# Inches.
_PANEL_WIDTH, _PANEL_HEIGHT, _LEGEND_ROW = 3.1, 2.5, 0.25
_MOST_PANELS = 60


def add_panels(
    page: Page,
    description: str,
    painters: Sequence[Callable[..., Any]],
    *,
    legend: bool = True,
    projection: str | None = None,
) -> None:
    """Each painter takes `ax`. Without matplotlib, the page says how to get it."""
    try:
        matplotlib = extras.require("matplotlib", "plot")
    except ImportError as error:
        page.text(f"This figure is missing, because {error}")
        warnings.warn(f"the report has no figures, because {error}", stacklevel=1)
        return
    if len(painters) > _MOST_PANELS:
        page.text(f"The first {_MOST_PANELS} of {len(painters)} are drawn.")
    style = {"font.size": 8, "axes.titley": 1.0}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        page.image(_render(painters[:_MOST_PANELS], legend, projection), description)


def _render(
    painters: Sequence[Callable[..., Any]], legend: bool, projection: str | None
) -> bytes:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullLocator

    columns = 3 if len(painters) in (1, 2, 3, 5, 6) else 4
    rows = math.ceil(len(painters) / columns)
    width, top = _PANEL_WIDTH * 4, 2 * _LEGEND_ROW * legend
    panel_height = _PANEL_HEIGHT * 4 / columns
    height = rows * panel_height + top
    figure = Figure((width, height), dpi=100)
    # Fixed margins, since fitting them to the labels would draw everything twice.
    layout = figure.add_gridspec(
        rows,
        columns,
        left=0.8 / width,
        right=1 - 0.3 / width,
        bottom=0.5 / height,
        top=1 - (0.3 + top) / height,
        wspace=0.32,
        hspace=0.15 if projection else 0.42,
    )
    handles: dict[str, Any] = {}
    for index, paint in enumerate(painters):
        ax = figure.add_subplot(layout[divmod(index, columns)], projection=projection)
        paint(ax=ax)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_minor_locator(NullLocator())
        handles |= {
            label: line
            for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    if legend and handles:
        figure.legend(
            list(handles.values()),
            list(handles),
            loc="upper center",
            ncol=6,
            frameon=False,
        )
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return png.getvalue()
