"""Deciding which problems in different result files are the same problem.

Two problems are joined if their names, dimensions and instances agree, or if they are
known to be the same function of one suite. Joined samples are given the same name.
Problems that share a name but differ are given distinct names, such as "F1 10D" and "F1
30D".
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

from cqdds._analysis import competitions
from cqdds._analysis.reading.source import Name, Source
from cqdds._analysis.reading.vocabulary import key
from cqdds._base.wording import listed
from cqdds._problem import suites
from cqdds._problem.suites import OUTSIDE
from cqdds._storage import store
from cqdds._storage.trial import Trial


@dataclass(eq=False)
class Sample:
    """One file's trials of one method on one problem."""

    source: Source
    in_file: Name  # as the file has it
    name: Name  # after joining
    trials: list[Trial]
    minimum: float | None = None  # the problem's least cost
    shift: float = 0.0  # added to the file's numbers, to turn errors into costs

    def rename(self, **parts: str | int) -> None:
        self.name = self.name._replace(**parts)  # type: ignore[arg-type]

    @property
    def is_from_study(self) -> bool:
        """Whether the name comes from a study, and so identifies the problem exactly."""
        is_named = suites.NAME.fullmatch(self.in_file.function) is not None
        return is_named or self.source.kind == "store"


def grouped(
    samples: Iterable[Sample], by: Callable[[Name], Hashable]
) -> list[list[Sample]]:
    groups = defaultdict(list)
    for sample in samples:
        groups[by(sample.name)].append(sample)
    return list(groups.values())


def joined(sources: Sequence[Source], suite: str | None) -> list[Sample]:
    """Return every file's samples, renamed so that each problem has one name."""
    samples = []
    for source in sources:
        trials = defaultdict(list)
        for name, trial in source.trials:
            trials[name].append(trial)
        given = suite if source.kind == "table" else None
        samples += [
            Sample(source, n, _in_suite(n, given), own) for n, own in trials.items()
        ]
    for namesakes in grouped(samples, lambda name: key(name.function)):
        _share_suite(namesakes)
    for members in grouped(
        (s for s in samples if s.name.number), lambda name: name.suite
    ):
        _number_alike(members)
        _name_alike(members)
    for namesakes in grouped(samples, lambda name: key(name.function)):
        _tell_apart(namesakes)
    for role in ("function", "method"):
        _spell_alike(samples, role)
    return samples


def _in_suite(name: Name, given: str | None) -> Name:
    """Fill in the suite and number, from a name like bbob-f3-i1-d10 or from `given`."""
    if not name.suite and (own := suites.NAME.fullmatch(name.function)):
        return Name(*name[:2], own[4], own[3] or "", own[1], int(own[2]))
    if given and (own := re.fullmatch(r"f?[ _]?(\d+)", name.function, re.I)):
        suite, number = given, int(own[1])
        if given == "cec2024":
            suite, number = "cec2017", competitions.number_in_2017(number)
        return name._replace(suite=suite, number=number)
    return name


def _share_suite(namesakes: list[Sample]) -> None:
    """Give samples with no suite that of their namesakes, if it is unique."""
    known = {(s.name.suite, s.name.number): s for s in namesakes if s.name.suite}
    if len(known) != 1:
        return
    (other,) = known.values()
    for sample in (s for s in namesakes if not s.name.suite):
        sample.rename(suite=other.name.suite, number=other.name.number)
        if not other.is_from_study:
            advice = "confirm it with --suite, or " if other.name.suite in OUTSIDE else ""
            sample.source.doubts.append(
                f"its functions are taken for those of {other.name.suite} by their names "
                f"alone; {advice}rename them if they are others"
            )


def _number_alike(members: list[Sample]) -> None:
    """Label functions by the suite's own numbers, if the files number them differently.

    CEC 2024 calls the F6 of CEC 2017 its F5. Its labels are kept if all files use them.
    """
    relabelled = [sample for sample in members if _is_renumbered(sample)]
    others = [s for s in members if s.name.number > 1 and not _is_renumbered(s)]
    for sample in relabelled if others else ():
        sample.rename(function=f"F{sample.name.number}")
        sample.source.facts.append("The functions are labelled by their numbers in 2017")


def _is_renumbered(sample: Sample) -> bool:
    label = re.fullmatch(r"f?[ _]?(\d+)", sample.name.function, re.I)
    if label is None or sample.is_from_study:
        return False
    return int(label[1]) != sample.name.number


def _name_alike(members: list[Sample]) -> None:
    """Name each function of one suite as a study does, or else as the first file does."""
    ours = [s.name for s in members if s.is_from_study]
    suite = members[0].name.suite
    by_instance = any(s.name.instance for s in members if s.source.kind != "log")
    from_files = [sample for sample in members if not sample.is_from_study]
    for same in grouped(from_files, lambda name: name.number):
        function, number = same[0].name.function, same[0].name.number
        candidates = [name for name in ours if name.number == number]
        for sample in same:
            dim, instance = sample.name.dim, sample.name.instance
            if not by_instance:
                instance = ""  # as in COCO, the instances of a log are its trials
            fitting = {
                (name.dim, name.instance): name.function
                for name in reversed(candidates)
                if dim in ("", name.dim) and instance in ("", name.instance)
            }
            sample.rename(function=function, instance=instance)
            if len(fitting) == 1:
                (dim, instance), own = fitting.popitem()
                sample.rename(function=own, dim=dim, instance=instance)
            elif ours and dim and (instance or not by_instance):
                sample.rename(function=suites.name_of(suite, number, dim, instance))


def _tell_apart(namesakes: list[Sample]) -> None:
    """Append to each name the dimension, instance or suite in which namesakes differ."""
    for kin in (groups := grouped(namesakes, lambda name: name.suite)):
        has_dims = len({s.name.dim for s in kin} - {""}) > 1
        has_instances = len({s.name.instance for s in kin} - {""}) > 1
        for sample in kin:
            function, _, dim, instance, suite, number = sample.name
            if dim and has_dims:
                function += f" {dim}D"
            if instance and has_instances:
                function += f" i{instance}"
            if number and len(groups) > 1:
                function += f" ({suite})"
            sample.rename(function=function)


def _spell_alike(samples: list[Sample], role: str) -> None:
    """Unify names that differ only in letter case, unless they are in the same file."""
    first: dict[str, Sample] = {}
    for sample in samples:
        other = first.setdefault(key(getattr(sample.name, role)), sample)
        if other.source is not sample.source:
            sample.rename(**{role: getattr(other.name, role)})


def check(samples: list[Sample]) -> None:
    """Raise if two files hold the same sample, and warn of unfair comparisons."""
    for first, *others in grouped(samples, lambda name: name[:2]):
        for other in others:
            a, b = first.source.path, other.source.path
            is_part = (
                other.source.kind == "log" and a.parent == b.parent and a.stem != b.stem
            )
            if other.source is not first.source and not is_part:
                raise ValueError(
                    f"{a} and {b} both hold {first.name.method!r} on "
                    f"{first.name.function!r}; rename the method in one of them"
                )
    _check_numbering(samples)
    _check_conditions(samples)
    _check_overlap(samples)


def _check_numbering(samples: list[Sample]) -> None:
    """Warn if only some methods number the CEC 2017 functions from 1 to 29.

    The suite's second function was withdrawn, and some later reports closed the gap.
    """
    members = [sample for sample in samples if sample.name.suite == "cec2017"]
    methods = grouped(members, lambda name: name.method)
    closed = [
        own
        for own in methods
        # The reader of CEC 2024's entries has settled their numbering already.
        if {s.name.number for s in own} == {*range(1, 30)} and own[0].source.year != 2024
    ]
    for own in closed if len(closed) < len(methods) else ():
        own[0].source.doubts.append(
            f"the functions of {own[0].name.method} are numbered 1 to 29, but cec2017 "
            "has 1 and 3 to 30; if its F2 is that F3, add 1 to its numbers from 2 on"
        )


def _check_conditions(samples: list[Sample]) -> None:
    """Warn if samples of one problem differ in their budgets or problem settings."""
    unlike = defaultdict(list)
    for problem in grouped(samples, lambda name: name.function):
        for source in (s.source for s in problem if s.source.caveat):
            # An assumption does no harm among files that all share it. Within 2024, it
            # is about the numbering, which differs between entries.
            others = [s.source for s in problem if s.source.caveat != source.caveat]
            if any(o.kind != "cec" or 2024 in (o.year, source.year) for o in others):
                source.doubts.append(source.caveat)
        conditions = {s: s.source.conditions.get(s.in_file.function) for s in problem}
        known = [(sample, own) for sample, own in conditions.items() if own]
        known.sort(key=lambda pair: pair[0].source.kind != "store")
        for sample, own in known[1:]:
            first, theirs = known[0]
            if sample.source.kind == "cec":
                theirs = {"budget": theirs["budget"]}
            if differences := store.differences(theirs, own):
                unlike[sample.source, first.source.path, differences].append(
                    sample.name.function
                )
    for (source, other, differences), names in unlike.items():
        where = f" on {listed(names)}" if source.kind == "store" else ""
        source.doubts.append(
            f"its trials{where} are compared with those of {other}, though they differ "
            f"in {differences}"
        )


def _check_overlap(samples: list[Sample]) -> None:
    """Warn of methods that no chain of shared problems links to the first file's."""
    met = {s.name.method for s in samples if s.source is samples[0].source}
    problems = [
        {s.name.method for s in own} for own in grouped(samples, lambda n: n.function)
    ]
    while more := {m for methods in problems if methods & met for m in methods} - met:
        met |= more
    apart = [s for s in samples if s.name.method not in met]
    ours = [s for s in samples if s.name.method in met]
    if apart:
        apart[0].source.doubts.append(
            f"it has no problem in common with {samples[0].source.path}: "
            f"{_described(apart)} against {_described(ours)}. Problems join if their "
            "names and dimensions agree, or if they are one function of one suite. "
            "Rename them, or say with --suite which suite F1, F2... belong to"
        )


def _described(samples: list[Sample]) -> str:
    dims = listed(f"{s.name.dim}D" for s in samples if s.name.dim)
    details = filter(None, [listed(s.name.suite for s in samples if s.name.suite), dims])
    names = listed((s.name.function for s in samples), 3)
    return f"{names} ({', '.join(details)})".removesuffix(" ()")
