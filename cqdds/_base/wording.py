"""Lists and counts, as parts of sentences."""

from collections.abc import Iterable, Sequence


def listed(names: Iterable[str], most: int | None = 8) -> str:
    """Join the distinct names, as in "a, b and 3 more"."""
    distinct = list(dict.fromkeys(names))
    rest = len(distinct) - (most or len(distinct))
    return ", ".join(distinct[:most]) + (f" and {rest} more" if rest > 0 else "")


def counted(number: int, noun: str) -> str:
    """Return a count with its noun, as in "1 trial" or "1,200 trials"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def in_words(items: Sequence[str], most: int = 4) -> str:
    """Join the items, as in "a, b and c" or "a, b, c and 2 others"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
