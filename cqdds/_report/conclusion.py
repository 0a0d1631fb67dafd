"""What a study shows, in three sentences that claim no more than its tests."""

import math
from collections import Counter

from cqdds._analysis import ranking
from cqdds._analysis.analysis import TOO_FEW
from cqdds._analysis.rank_tests import TOO_FEW_PROBLEMS
from cqdds._analysis.table import Table
from cqdds._analysis.trial_set import TrialSet
from cqdds._base.moments import median
from cqdds._base.wording import counted, in_words

# The words for each verdict of a comparison.
_RELATIONS = {
    "better": "significantly better than",
    "worse": "significantly worse than",
    "no difference": "not told apart from",
    TOO_FEW: "short of trials for a verdict against",
}


def conclusion(results: TrialSet, reference: str, comparison: Table) -> list[str]:
    """Three sentences: the best method, the reference against the rest, and caveats."""
    ranks = {row["method"]: row["friedman_rank"] for row in results.ranks()}
    return [
        _best_method(results, ranks),
        _reference_against_others(results, reference, comparison, ranks),
        _caveats(results),
    ]


def _best_method(results: TrialSet, ranks: dict[str, float]) -> str:
    grid, count = results._grid, len(results.methods)
    if count == 1:
        problems = counted(len(results.functions), "problem")
        return f"These are the results of {results.methods[0]} alone, on {problems}."
    if not ranks:
        return "No problem has a result from every method, so none can be ranked."
    best, functions = min(ranks.values()), grid.complete_functions()
    leaders = [method for method, rank in ranks.items() if rank == best]
    if len(functions) == 1:
        (function,) = functions
        measure = "cost" if grid.minimum(function) is None else "error"
        return (
            f"On {function}, {in_words(leaders)} {'share' if leaders[1:] else 'has'} the "
            f"lowest median {measure} of the {count} methods, "
            f"{median(grid.errors(function, leaders[0])):.5g}."
        )
    extent = f"Over {len(functions):,} problems"
    if leaders[1:]:
        return f"{extent}, {in_words(leaders)} share first place among {count} methods."
    lead = _significance_of_lead(leaders[0], results.pairs(), ranks)
    return f"{extent}, {leaders[0]} ranks first of {count} methods, {lead}."


def _significance_of_lead(leader: str, pairs: Table, ranks: dict[str, float]) -> str:
    """A clause on whether the first method differs significantly from the others."""
    verdicts = {
        row["other" if row["method"] == leader else "method"]: row["verdict"]
        for row in pairs
        if leader in (row["method"], row["other"])
    }
    if TOO_FEW_PROBLEMS in verdicts.values():
        return "but so few problems cannot show that its lead would hold on others"
    close = [method for method in verdicts if verdicts[method] == "no difference"]
    if not close:
        return "and its lead is significant"
    if len(close) == len(verdicts):
        return "but its lead is not significant"
    close.sort(key=ranks.__getitem__)
    return f"but its lead over {in_words(close)} is not significant"


def _reference_against_others(
    results: TrialSet, reference: str, comparison: Table, ranks: dict[str, float]
) -> str:
    if not comparison:
        return f"There is no other method to test {reference} against on any problem."
    if all(row["verdict"] == TOO_FEW for row in comparison):
        return "There are too few trials for a verdict on any one problem."
    if len(results.functions) == 1:
        clauses = [
            f"{relation} {in_words(others)}"
            for verdict, relation in _RELATIONS.items()
            if (others := [r["method"] for r in comparison if r["verdict"] == verdict])
        ]
        return f"By their trials, {reference} is {'; and '.join(clauses)}."
    rivals = list(dict.fromkeys(row["method"] for row in comparison))
    rival = min(rivals, key=lambda method: ranks.get(method, 0))
    tally = Counter(row["verdict"] for row in comparison if row["method"] == rival)
    which = f"{rival}, its best-ranked rival" if ranks and rivals[1:] else rival
    clauses = [
        f"significantly better on {counted(tally['better'], 'problem')}",
        f"worse on {tally['worse']}",
        f"not told apart on {tally['no difference']}",
    ]
    if tally[TOO_FEW]:
        clauses.append(f"short of trials on {tally[TOO_FEW]}")
    return f"Against {which}, {reference} is {in_words(clauses)}."


def _caveats(results: TrialSet) -> str:
    clauses = []
    if any("In doubt:" in source for source in results.sources):
        clauses.append("the files leave a doubt, which is noted below")
    if any(trial._origin and trial._origin.maxiter for trial in results.trials):
        clauses.append("budgets were set in iterations, which are not equal work")
    if failed := len(results.failures):
        clauses.append(f"the statistics leave out {counted(failed, 'failed trial')}")
    if lacking := len(ranking.left_out(results._grid)):
        problems = counted(lacking, "problem")
        clauses.append(f"the ranks leave out {problems} that not every method finished")
    text = "; ".join([*clauses, _centre_bias(results)])
    return f"{text[0].upper()}{text[1:]}."


def _centre_bias(results: TrialSet) -> str:
    tested = [row for row in results.centre_bias or () if not math.isnan(row["loss"])]
    if not tested:
        return "no method was tested for a bias towards the centre of the box"
    biased = [row["method"] for row in tested if row["biased"]]
    doubted = [
        row["method"]
        for row in tested
        if row["verdict"].startswith(f"{row['method']} may be biased")
    ]
    findings = [
        f"{verb} {in_words(methods)}"
        for verb, methods in (("flags", biased), ("casts doubt on", doubted))
        if methods
    ]
    scope = ""
    if len(tested) < len(results.methods):
        scope = f", which {len(tested)} of the {len(results.methods)} methods took,"
    return (
        f"the test for a bias towards the centre of the box{scope} "
        f"{' and '.join(findings) or 'flags no method'}"
    )
