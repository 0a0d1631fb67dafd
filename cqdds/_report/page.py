"""One HTML page, with its tables saved beside it. All text is escaped here."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from cqdds._analysis.table import Best, Table, is_name, shown
from cqdds._base.files import write_atomically

# A table with more rows is collapsed until the reader opens it.
_MAX_OPEN_ROWS = 12
# So is a set of more panels.
_MAX_OPEN_PANELS = 8
# The attribute of a left-aligned cell.
_TEXT = ' class="text"'


@dataclass(frozen=True)
class Entry:
    """A table cell: a value, a note under it, and a tone ("good", "bad" or "other")."""

    value: Any
    note: str = ""
    tone: str = ""


class Page:
    """Collects HTML in the order of the calls, until `write` saves the page."""

    def __init__(self, folder: Path, title: str) -> None:
        """Create the folders now, so that a bad path fails before any trial runs."""
        for kind in ("tables", "figures"):
            (folder / kind).mkdir(parents=True, exist_ok=True)
        self.folder, self._title = folder, title
        self._links: list[str] = []
        self._opening: list[str] = []
        self._body: list[str] = []

    @contextmanager
    def opening(self, conclusion: Sequence[str]) -> Iterator[None]:
        """Put the conclusion, and all that is added in this block, at the page's top."""
        body, self._body = self._body, self._opening
        text = escape(shown(" ".join(conclusion)))
        self._body.append(f'<p class="conclusion">{text}</p>')
        yield
        self._body = body

    def heading(self, text: str, level: int = 3) -> None:
        anchor, kind = f"s{len(self._links)}", "part" if level == 2 else "section"
        self._links.append(f'<a class="{kind}" href="#{anchor}">{escape(text)}</a>')
        self._body.append(f'<h{level} id="{anchor}">{escape(text)}</h{level}>')

    def text(self, text: str) -> None:
        self._body.append(f"<p>{escape(text)}</p>")

    def notes(self, notes: Iterable[str]) -> None:
        self._body += [f'<p class="note">{escape(shown(note))}</p>' for note in notes]

    def items(self, texts: Iterable[str]) -> None:
        items = "".join(f"<li>{escape(shown(text))}</li>" for text in texts)
        self._body.append(f"<ul>{items}</ul>")

    def question(self, text: str, answers: Iterable[str]) -> None:
        self._body.append(f'<p class="question">{escape(text)}</p>')
        self.items(answers)

    def facts(self, facts: Iterable[tuple[str, str]]) -> None:
        items = (f"<dt>{escape(k)}</dt><dd>{escape(shown(v))}</dd>" for k, v in facts)
        self._body.append(f"<dl>{''.join(items)}</dl>")

    def code(self, text: str) -> None:
        self._body.append(f"<pre>{escape(text)}</pre>")

    @contextmanager
    def folded(self, title: str, is_folded: bool = True) -> Iterator[None]:
        """If `is_folded`, hide what is added in this block until the reader opens it."""
        if is_folded:
            self._body.append(f"<details><summary>{escape(title)}</summary>")
        yield
        if is_folded:
            self._body.append("</details>")

    def figure(self, description: str, svg: bytes) -> None:
        self._body.append(f'<div class="single">{_image(description, svg)}</div>')

    def panels(self, svgs: dict[str, bytes], legend: bytes | None) -> None:
        """Small plots, keyed by their descriptions, which wrap into rows."""
        with self.folded(f"Show the {len(svgs)} plots", len(svgs) > _MAX_OPEN_PANELS):
            if legend:
                self._body.append(f'<div class="panels">{_image("Legend", legend)}</div>')
            images = "".join(map(_image, svgs, svgs.values()))
            self._body.append(f'<div class="panels">{images}</div>')

    def table(self, table: Table) -> None:
        self.grid(table.columns, (list(row.values()) for row in table))
        self.notes(table.notes)

    def grid(
        self, header: Sequence[str], rows: Iterable[Sequence[Any]], may_fold: bool = True
    ) -> None:
        """Cells are text, numbers or entries. The first of each row is its heading."""
        rows = list(rows)
        titles = ""
        for column, title in enumerate(header):
            holds_text = any(is_name(row[column]) for row in rows)
            titles += f"<th{_TEXT if holds_text else ''}>{escape(title)}</th>"
        lines = "\n".join(
            f"<tr><th{_TEXT}>{escape(name)}</th>{''.join(map(_cell, cells))}</tr>"
            for name, *cells in rows
        )
        is_long = may_fold and len(rows) > _MAX_OPEN_ROWS
        with self.folded(f"Show the table's {len(rows)} rows", is_long):
            self._body.append(
                f'<div class="scroll"><table><thead><tr>{titles}</tr></thead>\n'
                f"<tbody>{lines}</tbody></table></div>"
            )

    def export(self, name: str, table: Table) -> None:
        """Save the table as CSV, Markdown and LaTeX, and say so on the page."""
        path = self.folder / "tables" / name
        table.to_csv(path.with_suffix(".csv"))
        table.to_markdown(path.with_suffix(".md"))
        table.to_latex(path.with_suffix(".tex"))
        self.notes([f"Saved as tables/{name}.csv, .md and .tex"])

    def write(self) -> Path:
        style = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
        parts = [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(self._title)}</title><style>{style}</style></head><body>",
            f"<h1>{escape(self._title)}</h1>",
            *self._opening,
            f"<nav>{''.join(self._links)}</nav>",
            *self._body,
            "</body></html>\n",
        ]
        path = self.folder / "report.html"
        write_atomically(path, "\n".join(parts).encode(errors="replace"))
        return path


def _image(description: str, svg: bytes) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def _cell(content: Any) -> str:
    if is_name(content):
        return f"<td{_TEXT}>{escape(content)}</td>"
    if isinstance(content, Best):
        return f"<td><strong>{escape(content)}</strong></td>"
    entry = content if isinstance(content, Entry) else Entry(content)
    tone = f' class="{entry.tone}"' if entry.tone else ""
    note = f"<small>{escape(entry.note)}</small>" if entry.note else ""
    return f"<td{tone}>{escape(shown(entry.value))}{note}</td>"
