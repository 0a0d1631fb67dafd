"""Plots on a page, alone or as a set of small panels, and in files beside it."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

from cqdds._base import extras
from cqdds._base.files import write_atomically
from cqdds._base.warn import warn
from cqdds._report.page import Page

# The width and height of a small panel, in inches.
_PANEL_SIZE = (3.0, 2.5)
# The width of a large figure, in inches.
_FIGURE_WIDTH = 5.5
# The most panels that are drawn in one set, which bounds a report's time and size.
_MAX_PANELS = 60
# A longer label in a legend or on an axis is shortened.
_MAX_LABEL_LENGTH = 32
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Text stays text, which a browser sets in any script and a publisher can edit. With a
# fixed salt and no date, the same figure gives the same file.
_STYLE = {
    "axes.titley": 1.0,
    "svg.fonttype": "none",
    "svg.hashsalt": "cqdds",
    "pdf.fonttype": 42,
    "savefig.bbox": None,
}
_METADATA = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def add_figure(
    page: Page,
    name: str,
    description: str,
    paint: Callable[..., Any],
    height: float,
    saves_pdf: bool = True,
) -> None:
    """Add one large plot, which `paint(ax=...)` draws. The height is in inches."""
    if not _can_draw(page):
        return
    from matplotlib.figure import Figure

    with _styled(font_size=10):
        figure = Figure((_FIGURE_WIDTH, height))
        ax = paint(ax=figure.add_subplot())
        lines, labels = ax.get_legend_handles_labels()
        if lines:
            labels = list(map(_shortened, labels))
            columns = 1 + len(lines) // 13
            ax.legend(lines, labels, loc="upper left", ncol=columns, frameon=False)
        else:
            ax.set_yticklabels([_shortened(t.get_text()) for t in ax.get_yticklabels()])
        if ax.get_xscale() == "log":
            _tick_powers_of_ten(ax.xaxis)
        figure.tight_layout()
        page.figure(description, _save(figure, page.folder, name))
        if saves_pdf:  # embedding its fonts takes longer than all the drawing
            _save(figure, page.folder, name, "pdf")
    endings = ".pdf and .svg" if saves_pdf else ".svg"
    page.notes([f"{description} Saved as figures/{name}{endings}"])


def add_panels(
    page: Page,
    name: str,
    painters: Sequence[Callable[..., Any]],
    *,
    legend: bool = True,
    projection: str | None = None,
) -> None:
    """Add a set of small plots. Each painter draws one when it is called with `ax`."""
    if not _can_draw(page):
        return
    if len(painters) > _MAX_PANELS:
        page.text(f"The first {_MAX_PANELS} of {len(painters)} are drawn.")
    images: dict[str, bytes] = {}
    lines: dict[str, Any] = {}
    with _styled(font_size=8):
        # Creating axes and their ticks takes as long as drawing, so consecutive plots by
        # the same function reuse one set of axes.
        for _, kind in groupby(painters[:_MAX_PANELS], lambda p: getattr(p, "func", p)):
            ax = _panel(projection)
            for paint in kind:
                paint(ax=ax)
                _simplify_axes(ax, is_flat=projection is None)
                # The number distinguishes titles that differ only in characters that the
                # file name drops.
                title = f"{name} {len(images) + 1} {ax.get_title()}"
                file = "-".join(re.findall(r"[A-Za-z0-9]+", title))[:80]
                images[title.replace(r"\$", "$")] = _save(ax.figure, page.folder, file)
                lines |= {
                    line.get_label(): line for line in ax.get_legend_handles_labels()[0]
                }
                _clear_data(ax)
        key = None
        if legend and lines:
            key = _save(_legend(lines), page.folder, f"{name}-legend")
    page.panels(images, key)
    page.notes([f"Saved as figures/{name}-*.svg"])


def _can_draw(page: Page) -> bool:
    """Whether matplotlib is installed. If not, the page says how to install it."""
    try:
        extras.require("matplotlib", "plot")
    except ImportError as error:
        page.text(f"This figure is missing, because {error}")
        warn(f"the report has no figures, because {error}", UserWarning)
        return False
    return True


@contextmanager
def _styled(font_size: int) -> Iterator[None]:
    import matplotlib

    style: Any = _STYLE | {"font.size": font_size}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _panel(projection: str | None) -> Any:
    from matplotlib.figure import Figure

    # Fixed margins, since fitting them to the labels would draw everything twice.
    box = (0.02, 0.08, 0.86, 0.82) if projection else (0.22, 0.16, 0.74, 0.73)
    return Figure(_PANEL_SIZE).add_axes(box, projection=projection)


def _clear_data(ax: Any) -> None:
    """Like `ax.clear`, but the ticks are kept for the next plot."""
    for artist in (*ax.lines, *ax.collections):
        artist.remove()
    if ax.get_yscale() == "log":
        ax.set_yscale("linear")
    ax.relim()
    ax.set_prop_cycle(None)
    ax.set_autoscale_on(True)


def _legend(lines: dict[str, Any]) -> Any:
    """The legend that all the panels share, as a figure of its own."""
    from matplotlib.figure import Figure

    labels = list(map(_shortened, lines))
    width = 0.6 + 0.08 * max(map(len, labels))
    columns = min(len(labels), int(2 * _PANEL_SIZE[0] / width))
    figure = Figure((columns * width, 0.1 + 0.2 * math.ceil(len(labels) / columns)))
    handles = list(lines.values())
    figure.legend(handles, labels, loc="center left", ncol=columns, frameon=False)
    return figure


def _simplify_axes(ax: Any, is_flat: bool) -> None:
    """Use few plain ticks and fixed label positions, since layout is slow to compute."""
    from matplotlib import ticker

    for axis in (ax.xaxis, ax.yaxis) if is_flat else (ax.xaxis, ax.yaxis, ax.zaxis):
        if axis.get_scale() == "log":
            _tick_powers_of_ten(axis)
        elif isinstance(axis.get_major_locator(), ticker.AutoLocator):
            axis.get_major_locator().set_params(nbins=4)
    if is_flat:
        ax.xaxis.set_label_coords(0.5, -0.13)
        ax.yaxis.set_label_coords(-0.22, 0.5)
    else:  # a surface's thousands of facets would make a large, slow file
        ax.collections[0].set_rasterized(True)


def _tick_powers_of_ten(axis: Any) -> None:
    """Up to five powers of ten, or plain numbers if the axis spans too few."""
    from matplotlib import ticker

    axis.set_minor_locator(ticker.NullLocator())
    low, high = axis.get_view_interval()
    powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    if len(powers) > 1:
        chosen = powers[:: math.ceil(len(powers) / 5)]
        axis.set_ticks([10.0**power for power in chosen], list(map(_power, chosen)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4))
        axis.set_major_formatter(ticker.ScalarFormatter())


def _power(exponent: int) -> str:
    """As plain text, since matplotlib takes half a second to start setting formulas."""
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def _shortened(label: str) -> str:
    """Cut out the middle of a long label, since names usually differ at their ends."""
    half = _MAX_LABEL_LENGTH // 2
    if len(label) <= _MAX_LABEL_LENGTH:
        return label
    # The cut must not part a dollar sign from the backslash that guards it.
    return label[:half].rstrip("\\") + "…" + label[-half:].lstrip("$")


def _save(figure: Any, folder: Path, name: str, form: str = "svg") -> bytes:
    """Write the figure to the report's folder, and return the file's contents."""
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi=150, metadata=_METADATA[form])
    write_atomically(folder / "figures" / f"{name}.{form}", content.getvalue())
    return content.getvalue()
