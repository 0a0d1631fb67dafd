"""The user's options that say how to read a table: `columns`, `across` and `decimal`."""

from collections.abc import Iterable, Mapping, Sequence

from cqdds._analysis.reading import vocabulary
from cqdds._base import checks


class Hints:
    def __init__(
        self,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        across: str | None = None,
        decimal: str | None = None,
    ) -> None:
        if decimal is not None:
            checks.choice("decimal", decimal, (".", ","))
        if across is not None:
            checks.choice("across", across, vocabulary.ACROSS)
        if not isinstance(columns, Mapping | None):
            raise TypeError(f"columns must be like {{'cost': 'best_f'}}, got {columns!r}")
        self.columns: dict[str, list[str]] = {}
        self.across, self.decimal = across, decimal
        for role, given in (columns or {}).items():
            checks.choice("a role in columns", role, vocabulary.NAMEABLE)
            titles = list(given) if isinstance(given, list | tuple) else [given]
            if not titles or not all(isinstance(title, str) for title in titles):
                raise TypeError(
                    f"columns[{role!r}] must be one or more titles: {given!r}"
                )
            self.columns[role] = list(map(str, titles))

    def only(self, names: Iterable[str]) -> "Hints":
        """Return a copy with only the named options."""
        return Hints(**{name: getattr(self, name) for name in names})
