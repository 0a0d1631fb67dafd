"""The words by which titles and labels in result files are recognised.

Most patterns are matched against `word(label)`, which is lower case and has no
punctuation.
"""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

# The roles that a user may give to a column.
NAMEABLE = ("function", "method", "cost", "trial", "nfev", "step", "dim", "instance")
# What each column may stand for, in a table with several columns of costs.
ACROSS = ("method", "function", "trial")
# Titles that mean the same whatever stands below them.
CERTAIN = ("function", "problem", "method", "algorithm", "trial", "run", "cost")

_ID = "(s|id|name|no|nr|num|number|idx|index)?"
_BEST = "(best|final|min|gbest|globalbest|bestsofar)"
# The titles of each role. A column with the role "aside" is ignored.
_TITLES = {
    "function": rf"((test|bench|benchmark|obj|objective)?(function|func|fn|problem|prob)"
    rf"|benchmark|dataset|task|testcase){_ID}|(f|fun|objf)(id|name|no|num)",
    "method": rf"(method|algorithm|algo|alg|optimi[sz]er|solver|metaheuristic){_ID}",
    "trial": rf"(num|no)?(trial|run|rep|repeat|repetition|replicate|replication){_ID}"
    "|executionid",
    "seed": "(random|rng)?seed",
    "dim": "(n|num|problem)?(dim|dimension)s?|dimensionality|nvars?",
    "instance": f"instance{_ID}|iid",
    "nfev": "nfevs?|n?fes?|(n|num|total)?(f|func|function)?(eval|evaluation)s?"
    "(count|counter)?",
    "step": "(iter|iteration|gen|generation|epoch|step|milestone|checkpoint)s?",
    "statistic": "stat(s|istics?)?|(metric|measure|indicator)(s|name)?",
    "index": r"index|idx|id|no|nr|sno|row|unnamed\d+",
    "cost": rf"{_BEST}?(cost|fitness)(value)?|{_BEST}(fit|f|fx|y|value|val|obj|objective"
    r"|error|loss|score|sofar)(value)?|f(x|val|best)|(obj|objective|function|func"
    "|indicator|metric)val(ue)?|rawy(best)?|ybest",
    # These may also be the name of a method, or of something other than a cost.
    "maybe cost": "value|result|loss|error|err|precision|best|min|y|f|fun|obj|objective",
    "aside": "(cpu|wall|run|exec|execution|elapsed|start|end|total)?time(s|sec|ms|stamp)?"
    "|seconds|elapsed|duration|date|notes?|comments?|remarks?|status|success|message|winner|nit"
    "|host(name)?|machine|node|worker|user"
    "|(known|global|true)?(optimum|optimal)(value)?|f(min|opt|star)|range|bounds|[lu]b",
    "feasible": "(is)?feasible",
    "violation": "(max|total|constraint|constr)?violations?|maxcv",
    "setting": "budget|max(fev|fes|evals?|iter)|pop(ulation)?(size)?|(n|num)?agents",
}
_MEAN = "(mean|avg|ave|average)(value|cost|fitness|error)?"
_SPREAD = "(std?|sd|stdev|stddev|standarddeviation|deviation|var|variance|sem|iqr)"
_SUMMARY = (
    rf"{_MEAN}|{_SPREAD}(value|cost|fitness|error)?|median|best|worst|(min|max)(imum)?"
    r"|count|sum|total|overall|pvalue|wtl|wins?|ties?|loss?es|winstieslosses"
    r"|(friedman|overall|final|total)?(mean|avg|average)?rank(s|ing)?"
)
# A label in two parts, such as PSO_mean or F1 (std).
COMPOUND = re.compile(r"(.+?)[\s_.:(-]+([^\W_]+(?:[ _]\d+)?)\)?")
# Words that a cost, another measure or a parameter may have in its title, and no method.
_MEASURE = re.compile(
    r"(?i:value|result|loss|error|objective|score|accuracy|fitness|reward|cost|param|config"
    r"|rate|size|time|(?<![a-z])(r?mse|mae|auc|acc|obj|lr)(?![a-z]))|^([fxy]|x\W?\d+\W?)$"
)
# Measures of which more is better, as whole words of a label.
_MAXIMISED = re.compile(
    r"(?<![^\W_])(hv|hyper[ _-]?volume|accuracy|acc|auc|auroc|recall|f1[ _-]?score"
    r"|r2[ _-]?score|reward|profit|throughput|psnr|ssim|success[ _-]?rate)(?![^\W_])",
    re.I,
)
# Words that turn such a measure into one to minimise, as in hv_gap or neg_accuracy.
_INVERTED = re.compile(r"neg|loss|error|gap|regret|diff|1 ?-", re.I)
# The label of a row of percentiles or of wins, ties and losses, such as 25% or +/=/-.
_TALLY = re.compile(r"\d+%|'?[-+=≈~−]( ?[/|] ?[-+=≈~−]){2}")
# Labels such as Run 3, Iter20 and 30D, by role.
_NUMBERED = {
    "trial": r"(run|trial|rep|repeat|repetition|seed|exp|experiment|cost|fitness)(no)?"
    r"\d+|\d+(st|nd|rd|th)(run|trial)",
    "step": r"(iter|iteration|gen|generation|epoch|step|fes?)\d+",
    "dim": r"(d|dim|dimension)\d+|\d+(d|dim)",
}
# The usual names of test functions.
_PROBLEM = (
    r"(cec\d*|bbob)?(f|fn|fun|func|function|prob|problem)\d+[a-z]*|cec\d+|(shifted)?"
    r"(rotated)?(sphere|ackley|rastrigin|rosenbrock|griewank?|schwefel|levy|zakharov"
    r"|michalewicz|branin|shekel|hartmann?|ellipsoid|bentcigar|weierstrass|schaffer"
    r"|beale|booth|easom|himmelblau|styblinski|goldstein|eggholder|quartic)\w*"
)
# The usual names of methods.
_METHOD = (
    r"(original|base|dev|[a-z])?(pso|gwo|woa|cmaes|shade)\w*|(original|base|dev)?(ga|de"
    r"|sa|abc|aco|alo|sca|fa|dfa|hho|jade|jso|cma|tlbo|mfo|ssa|bbo|cqdds|adaptive"
    r"|random(search)?|neldermead|bfgs)"
)


@lru_cache(4096)
def key(name: str) -> str:
    """Normalise a name's letter case and Unicode form."""
    return unicodedata.normalize("NFKC", name).casefold()


def word(title: str) -> str:
    """Normalise a title, so that `Best Fitness` and `best.fitness` are equal."""
    return re.sub(r"[\W_]+", "", key(title))


def _matches(pattern: str, label: str) -> bool:
    return re.fullmatch(pattern, word(label)) is not None


@lru_cache(4096)
def role_of(title: str) -> str | None:
    if title in ("", "#"):
        return "index"
    return next((role for role, form in _TITLES.items() if _matches(form, title)), None)


@lru_cache(4096)
def is_summary(label: str) -> bool:
    if label.isdecimal():
        return False
    return _matches(_SUMMARY, _unnumbered(label)) or _TALLY.fullmatch(label) is not None


def is_mean(label: str) -> bool:
    return _matches(_MEAN, _unnumbered(label))


def _unnumbered(title: str) -> str:
    """pandas and R tell a repeated title apart as `rank`, `rank.1`, `rank.2`."""
    return re.sub(r"\.\d+$", "", title)


def is_spread(label: str) -> bool:
    return re.match(_SPREAD, word(label)) is not None and is_summary(label)


def is_aside(title: str, titles: list[str]) -> bool:
    """Whether a title, such as `PSO_std` or `PSO time`, is an extra of another, `PSO`."""
    match = re.fullmatch(r"(.+)[ _.-](\w+)", title)
    if not match or key(match[1]) not in map(key, titles):
        return False
    return is_spread(match[2]) or role_of(match[2]) in ("aside", "nfev")


def is_measure(title: str) -> bool:
    return _MEASURE.search(title) is not None


def maximised_measure(label: str) -> str | None:
    """Return the word in a label that names a measure of which more is better."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)  # as in MeanHV
    match = _MAXIMISED.search(words)
    return match[0] if match and not _INVERTED.search(label) else None


def is_error(title: str) -> bool:
    """Whether costs of this title are measured from the problem's minimum."""
    return re.search("error|^err$|precision|regret|gap$|fopt", word(title)) is not None


def is_problem(label: str) -> bool:
    return _matches(_PROBLEM, label)


def numbered(label: str) -> str | None:
    """The role of a label such as `Run 3`, `Iter20` or `30D`."""
    return next((role for role, form in _NUMBERED.items() if _matches(form, label)), None)


def kind_of(labels: Collection[str]) -> str | None:
    """Return the role that the wording of at least half the labels shows, or None."""
    roles = [role_of(label) for label in labels]
    are_measures = all(
        is_summary(label) or role in ("cost", "maybe cost", "aside", "nfev")
        for label, role in zip(labels, roles, strict=True)
    )
    # Two methods might be called "mean" and "median".
    is_plain = len(labels) != 2 or "cost" in roles or any(map(is_spread, labels))
    is_plain |= "best" in map(word, labels)
    if labels and are_measures and is_plain:
        return "statistic"
    names = [label for label in labels if not is_summary(label)]
    kinds = [
        numbered(name)
        or ("function" if is_problem(name) else None)
        or ("method" if _matches(_METHOD, name) else None)
        for name in names
    ]
    for kind in ("trial", "step", "dim", "function", "method"):
        if kind in kinds and 2 * kinds.count(kind) >= len(names):
            return kind
    return None


def is_counter(labels: Collection[str]) -> bool:
    """Whether the labels are 0, 1, 2... or 1, 2, 3..."""
    starts = (0, 1) if len(labels) > 1 else ()
    return any(all(x == str(n) for n, x in enumerate(labels, start)) for start in starts)
