"""CSV files that grow a row at a time, so that a long computation can resume."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def read_rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@contextmanager
def appending(path: Path, columns: Sequence[str]) -> Iterator[Callable[..., object]]:
    """Give a function that writes one row."""
    with path.open("a", newline="", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        if file.tell() == 0:
            writer.writerow(columns)
        yield writer.writerow
