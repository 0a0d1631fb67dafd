"""Plots as images on a page: alone, or as the panels of one."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cqdds._base import extras
from cqdds._base.files import write_atomically
from cqdds._report.page import Page

# Inches.
_PANEL_WIDTH, _PANEL_HEIGHT, _LEGEND_ROW, _FIGURE_WIDTH = 3.1, 2.5, 0.25, 5.5
_MOST_PANELS, _LEGEND_COLUMNS, _LONGEST_LABEL = 60, 6, 36
_STYLE = {"font.size": 8, "axes.titley": 1.0, "pdf.fonttype": 42}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def add_figure(
    page: Page, description: str, name: str, paint: Callable[..., Any], height: float
) -> None:
    """One plot, which is also saved as a PDF for a paper. The painter takes `ax`."""
    if not _can_draw(page):
        return
    from matplotlib.figure import Figure

    with _styled({"font.size": 10}):
        figure = Figure((_FIGURE_WIDTH, height), dpi=200, layout="constrained")
        ax = paint(ax=figure.add_subplot())
        lines, labels = ax.get_legend_handles_labels()
        if lines:
            columns = 2 if max(map(len, labels)) > 16 else 3
            figure.set_figheight(height + 0.22 * (len(lines) // columns))
            _add_legend(figure, lines, labels, "outside upper center", columns)
        else:
            ax.set_yticklabels([_short(t.get_text()) for t in ax.get_yticklabels()])
        page.image(_saved(figure, "png"), description, is_wide=False)
        (page.folder / "figures").mkdir(exist_ok=True)
        write_atomically(page.folder / "figures" / f"{name}.pdf", _saved(figure, "pdf"))
    page.saved_as(f"figures/{name}.pdf")


def add_panels(
    page: Page,
    description: str,
    painters: Sequence[Callable[..., Any]],
    *,
    legend: bool = True,
    projection: str | None = None,
) -> None:
    """Each painter takes `ax`."""
    if not _can_draw(page):
        return
    if len(painters) > _MOST_PANELS:
        page.text(f"The first {_MOST_PANELS} of {len(painters)} are drawn.")
    with _styled({}):
        figure = _panels(painters[:_MOST_PANELS], legend, projection)
        page.image(_saved(figure, "png"), description, is_wide=True)


def _can_draw(page: Page) -> bool:
    """Without matplotlib, the page says how to get it."""
    try:
        extras.require("matplotlib", "plot")
    except ImportError as error:
        page.text(f"This figure is missing, because {error}")
        warnings.warn(f"the report has no figures, because {error}", stacklevel=1)
        return False
    return True


@contextmanager
def _styled(changes: dict[str, Any]) -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context(_STYLE | changes), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _panels(
    painters: Sequence[Callable[..., Any]], legend: bool, projection: str | None
) -> Any:
    from matplotlib.figure import Figure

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
        _lighten(ax, is_flat=projection is None)
        handles |= {
            label: line
            for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    if legend and handles:
        lines, labels = list(handles.values()), list(handles)
        _add_legend(figure, lines, labels, "upper center", _LEGEND_COLUMNS)
    return figure


def _lighten(ax: Any, is_flat: bool) -> None:
    """Few ticks, in plain text, and labels in set places: these take most of the time."""
    from matplotlib import ticker

    for axis in (ax.xaxis, ax.yaxis) if is_flat else (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_minor_locator(ticker.NullLocator())
        low, high = axis.get_view_interval()
        if axis.get_scale() != "log":
            if isinstance(axis.get_major_locator(), ticker.AutoLocator):
                axis.get_major_locator().set_params(nbins=4)
            continue
        powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
        if len(powers) > 1:
            chosen = powers[:: math.ceil(len(powers) / 5)]
            labels = [f"10{str(power).translate(_SUPERSCRIPTS)}" for power in chosen]
            axis.set_ticks([10.0**power for power in chosen], labels)
        else:
            axis.set_major_locator(ticker.MaxNLocator(4))
            axis.set_major_formatter(ticker.ScalarFormatter())
    if is_flat:
        ax.xaxis.set_label_coords(0.5, -0.12)
        ax.yaxis.set_label_coords(-0.19, 0.5)


def _add_legend(
    figure: Any, lines: list[Any], labels: list[str], place: str, columns: int
) -> None:
    figure.legend(
        lines, list(map(_short, labels)), loc=place, ncol=columns, frameon=False
    )


def _short(label: str) -> str:
    """Names differ at their ends more often than in the middle."""
    half = _LONGEST_LABEL // 2
    if len(label) <= _LONGEST_LABEL:
        return label
    # The cut must not part a dollar sign from the backslash that guards it.
    return f"{label[:half].rstrip(chr(92))}…{label[-half:].lstrip('$')}"


def _saved(figure: Any, form: str) -> bytes:
    content = io.BytesIO()
    # Without a date, the same study gives the same file.
    metadata = {"CreationDate": None} if form == "pdf" else None
    figure.savefig(content, format=form, metadata=metadata)
    return content.getvalue()
