"""The method, function and dimension in the name of a CEC entry's file.

The rules ask for `Method_5_10.txt` (function 5 in 10 dimensions), or in 2024 for
`Method_F5_Min_EV.mat`. Entries also use `Method_F5_D10`, `Method_D10_S5`, `Method_5`, and
`Method_10_5` with the dimension first.
"""

import re
from pathlib import Path
from typing import NamedTuple

_FUNCTION = r"(?:F|Fun|Func|S)#?(?P<number>\d{1,9})"
_DIM = r"(?:(?:D|Dim)#?(?=\d)|(?=\d+D))(?P<dim>\d{1,9})D?"
_BARE_FUNCTION = r"#?(?P<number>\d{1,9})"
_BARE_DIM = r"#?(?P<dim>\d{1,9})"
# What follows the method's name, with whether a letter shows which number is which.
_ENDINGS = (
    (f"{_FUNCTION}_{_DIM}", True),
    (f"{_DIM}_{_FUNCTION}", True),
    (f"{_FUNCTION}_{_BARE_DIM}", True),
    (f"{_BARE_FUNCTION}_{_DIM}", True),
    (f"{_DIM}_{_BARE_FUNCTION}", True),
    (f"{_BARE_FUNCTION}_{_BARE_DIM}", False),
    (_FUNCTION, True),
    (_BARE_FUNCTION, True),
)
_PATTERNS = [
    (re.compile(f"(?P<method>.+)_{ending}(?:_Min_EV)?", re.I), is_marked)
    for ending, is_marked in _ENDINGS
]
_FOLDER_DIM = re.compile(rf"(?:.*[\W_])?{_DIM}(?<![\W_])", re.I)


class EntryName(NamedTuple):
    method: str
    number: int
    dim: int | None
    # Whether it is certain which of the two numbers is the function's.
    is_marked: bool

    def swapped(self) -> "EntryName":
        """Return the reading with the dimension first."""
        return self._replace(number=self.dim or 0, dim=self.number)


def parse(path: Path) -> EntryName | None:
    """Return the parts of a file's name, or None if it has none of CEC's forms."""
    for pattern, is_marked in _PATTERNS:
        if match := pattern.fullmatch(path.stem):
            method, dim = match["method"], match.groupdict().get("dim")
            if re.fullmatch(r"#\d+", method):  # a paper's ID, as CEC 2024 asked
                method = path.absolute().parent.name or method
            dim = None if dim is None else int(dim)
            return EntryName(method, int(match["number"]), dim, is_marked)
    return None


def dim_of_folder(path: Path) -> int | None:
    """Return the dimension in the name of a file's folder, such as 10D or results_D10."""
    match = _FOLDER_DIM.fullmatch(path.absolute().parent.name)
    return int(match["dim"]) if match else None
