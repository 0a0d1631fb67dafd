"""The logs of COCO and IOHprofiler, with the index files that name their runs."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from cqdds._analysis.reading import spreadsheet
from cqdds._analysis.reading.source import Log, Name, Source, trial_from
from cqdds._problem import suites

_FILE_NAME = re.compile(r"_(f(\d+))(?:_\w+?)??_DIM_?(\d+)(?:_i(\d+))?", re.I)
_COCO = re.compile(r"%.*evaluation.*\|.*(Fopt|indicator value)")
_IOH = re.compile(r"evaluations\W+raw_y|function evaluation\W.*so-far f")
_INDEX = re.compile(r'funcId = |"function_id":')
# The names that the loggers write when the user gives the method none.
_UNNAMED = ("", "algorithm_name", "None", "ALG")


class _Indexed(NamedTuple):
    """One run, as an index file has it."""

    method: str
    suite: str
    is_maximised: bool = False
    instance: str = ""
    # (evaluations, cost) pairs that the log may lack: the best cost, and the last count.
    points: Sequence[tuple[float, float]] = ()


def read(path: Path, text: str, suite: str | None) -> Source | None:
    """Read a log of COCO or IOHprofiler. Return None if the file is neither."""
    named, coco = _FILE_NAME.search(path.stem), _COCO.search(text[:2000])
    if _INDEX.search(text[:200]):
        raise ValueError("this is an index of COCO's or IOHprofiler's; give its folder")
    if coco and coco[1] != "Fopt":
        raise ValueError("this is COCO's log of two objectives, which is not read")
    if not coco and not (named and _IOH.search(text[:2000])):
        return None
    tool = "COCO" if coco else "IOHprofiler"
    source = Source(path, "log")
    name, number, dim, instance = named.groups("") if named else (path.stem, "0", "", "")
    folder = path.absolute().parent
    folder = folder.parent if folder.name.startswith("data") else folder
    runs = _runs(text, _COCO if coco else _IOH)
    index = _index(folder, path, number)
    first = index[0] if index else _Indexed("", "bbob" if suite == "bbob" else tool)
    if len(index) != len(runs):
        if index:
            source.doubts.append(f"it has {len(runs)} runs, and its index {len(index)}")
        index = [first._replace(instance=instance, points=())] * len(runs)
    method = folder.name if first.method in _UNNAMED else first.method
    sign = -1 if first.is_maximised else 1
    for run, entry in zip(runs, index, strict=True):
        if log := sorted((count, sign * cost) for count, cost in [*run, *entry.points]):
            own = Name(name, method, dim, entry.instance, first.suite, int(number))
            source.trials.append((own, trial_from(log)))
    source.holds_errors = bool(coco) or first.suite == "bbob"
    source.rounding = ".9e"
    held = "error" if source.holds_errors else "negated score" if sign < 0 else "cost"
    source.facts.append(f"Layout: {tool}'s log; each run's lowest {held} is one trial")
    if first.suite == tool:  # its last row may be no improvement
        source.doubt_rising([cost for _, cost in run[:-1]] for run in runs)
    return source


def _runs(text: str, header: re.Pattern[str]) -> list[Log]:
    """Split a log into runs. The header is repeated before each."""
    runs: list[Log] = []
    for line, row in enumerate(text.splitlines(), 1):
        # A spreadsheet may have saved it, with commas or decimal commas.
        has_gaps = re.search(r"\d[\s;]+\S", row)
        cells = re.findall(r'[^\s;"]+' if has_gaps else '[^,"]+', row)
        if header.search(row):
            runs.append([])
            # The best so far is third, except in IOHprofiler's newer logs.
            column = 1 if "raw_y" in row else 2
        elif runs and cells and spreadsheet.is_number(cells[0]):
            if not spreadsheet.is_number(cost := "".join(cells[column : column + 1])):
                raise ValueError(f"line {line} is unfinished or damaged: {row[:60]!r}")
            runs[-1].append((spreadsheet.value(cells[0]), spreadsheet.value(cost)))
    return runs


def _index(folder: Path, log: Path, number: str) -> list[_Indexed]:
    """Return what the .info or .json index files say of each run in a log."""
    found: list[_Indexed] = []
    for path in sorted(folder.glob(f"*_f{number}[._]*")):
        if entries := {".info": _in_info, ".json": _in_json}.get(path.suffix):
            try:
                text = spreadsheet.decode(path.read_bytes(), "latin-1")
                found += entries(text, f"{log.stem}.dat")
            except (ValueError, LookupError, TypeError) as error:
                raise ValueError(f"its index {path} is damaged: {error!r}") from None
    return found


def _in_info(text: str, log: str) -> Iterator[_Indexed]:
    for block in (own for own in re.split(r"(?m)^(?=.*funcId)", text) if log in own):
        said = dict(re.findall(r"""(\w+) = ['"](.*?)['"](?=,|\s*$)""", block, re.M))
        method, suite = said.get("algId", ""), said.get("suite", "bbob").lower()
        is_maximised = suite == "pbo" or said.get("maximization", "F")[0] in "Tt"
        for instance, count in re.findall(r"(\d+):(\d+)\|", block):
            end = [(int(count), math.nan)]
            yield _Indexed(method, suite, is_maximised, instance, end)


def _in_json(text: str, log: str) -> Iterator[_Indexed]:
    said = json.loads(re.sub(r"-?\b(inf|nan)(?=[],}])", "NaN", text))
    method, is_maximised = said["algorithm"]["name"], said["maximization"]
    name = said["function_name"]
    for runs in (own["runs"] for own in said["scenarios"] if own["path"].endswith(log)):
        is_bbob = not is_maximised and _is_bbob(said["function_id"], runs)
        suite = "bbob" if is_bbob or said.get("suite") == "BBOB" else name
        for run in runs:
            points = [(run["best"]["evals"], run["best"]["y"]), (run["evals"], math.nan)]
            yield _Indexed(method, suite, is_maximised, str(run["instance"]), points)


def _is_bbob(number: int, runs: list[dict[str, Any]]) -> bool:
    """Whether the runs are on BBOB, judged by evaluating the first run's best point.

    Most logs do not name their suite.
    """
    with suppress(ImportError, LookupError, ValueError):
        best = runs[0]["best"]
        (own,) = suites.members("bbob", len(best["x"]), runs[0]["instance"], number)
        return math.isclose(own(best["x"]), best["y"] + own.minimum, abs_tol=1e-9)
    return False
