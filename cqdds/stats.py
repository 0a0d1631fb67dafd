"""The statistics of the paper's section 6, and the rank tests that it lacks.

Lower costs are better, so a negative statistic or effect size favours the first sample.
Costs that agree to 13 digits differ only by rounding, and tie. NaN is refused.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.moments import (
    ROUNDING,
    centred,
    mean_and_std,
    merge_ties,
    merge_ties_between,
)

__all__ = [
    "cohens_d",
    "friedman",
    "hedges_g",
    "holm",
    "iman_davenport",
    "rank_sum",
    "t_test",
]

# With more costs in both samples, the rank-sum test uses the normal approximation.
_MOST_EXACT = 8


class Significance(NamedTuple):
    statistic: float
    pvalue: float


class Ranking(NamedTuple):
    ranks: Floats
    statistic: float
    pvalue: float


def cohens_d(a: ArrayLike, b: ArrayLike) -> float:
    """Return Cohen's d: the difference of two means over their pooled deviation.

    This is the effect size of the paper's Table 16, from Cohen, "Statistical Power
    Analysis for the Behavioral Sciences" (1988). For two constant samples it is 0 if they
    are equal, and ±inf if not.

    Args:
        a: One method's costs: at least two, all finite.
        b: The other method's.

    Example:
        >>> cohens_d([1, 2, 3], [3, 4, 5])
        -2.0
    """
    a, b = _finite_sample("a", a), _finite_sample("b", b)
    both = np.append(a, b)
    if math.isclose(both.min(), both.max(), rel_tol=ROUNDING):
        return 0.0
    both = centred(both)
    a, b = both[: len(a)], both[len(a) :]
    (mean_a, std_a), (mean_b, std_b) = mean_and_std(a), mean_and_std(b)
    share = (len(a) - 1) / (len(a) + len(b) - 2)
    pooled = math.hypot(std_a * math.sqrt(share), std_b * math.sqrt(1 - share))
    if pooled == 0:
        return math.copysign(math.inf, mean_a - mean_b)
    return (mean_a / 2 - mean_b / 2) / pooled * 2


def hedges_g(a: ArrayLike, b: ArrayLike) -> float:
    """Return Hedges' g: Cohen's d with the exact correction for small samples.

    From Hedges, "Distribution theory for Glass's estimator of effect size and related
    estimators", Journal of Educational Statistics 6 (1981). The paper's Table 17 has the
    same name, but does not follow this definition.

    Args:
        a: One method's costs: at least two, all finite.
        b: The other method's.

    Example:
        >>> round(hedges_g([1, 2, 3], [3, 4, 5]), 3)
        -1.596
    """
    d = cohens_d(a, b)
    half = (np.size(a) + np.size(b) - 2) / 2
    return d * math.exp(math.lgamma(half) - math.lgamma(half - 0.5)) / math.sqrt(half)


def t_test(a: ArrayLike, b: ArrayLike) -> Significance:
    """Test whether two means differ, by Student's two-tailed test with pooled variance.

    This is the test of the paper's Table 15, from Student, "The probable error of a
    mean", Biometrika 6 (1908).

    Args:
        a: One method's costs: at least two, all finite.
        b: The other method's.

    Returns:
        A named tuple of ``statistic``, which is t, and ``pvalue``.

    Example:
        >>> round(t_test([1, 2, 3], [3, 4, 5]).pvalue, 3)
        0.07
    """
    from scipy.special import stdtr

    d, m, n = cohens_d(a, b), np.size(a), np.size(b)
    t = d / math.sqrt(1 / m + 1 / n)
    return Significance(t, 2 * float(stdtr(m + n - 2, -abs(t))))


def rank_sum(a: ArrayLike, b: ArrayLike) -> Significance:
    """Test whether one sample tends to be lower, by the two-tailed rank-sum test.

    From Mann and Whitney, "On a test of whether one of two random variables is
    stochastically larger than the other", Annals of Mathematical Statistics 18 (1947).
    The p-value is exact if there are no ties and either sample has at most eight costs.

    Args:
        a: One method's costs, which may be infinite.
        b: The other method's.

    Returns:
        A named tuple of ``statistic`` and ``pvalue``. The statistic is the rank-biserial
        correlation: -1 if all of `a` is below all of `b`, and 1 if all is above.

    Example:
        >>> rank_sum([1, 2, 3], [4, 5, 6])
        Significance(statistic=-1.0, pvalue=0.1)
    """
    a, b = merge_ties_between(_sample("a", a), _sample("b", b))
    if (a == a[0]).all() and (b == a[0]).all():
        return Significance(0.0, 1.0)
    # Only the order counts, and older SciPy takes costs of both infinities for a NaN.
    _, levels, ties = np.unique(np.append(a, b), return_inverse=True, return_counts=True)
    m, n = len(a), len(b)
    if min(m, n) > _MOST_EXACT:
        u, p = _normal_rank_sum(levels, ties, m)
    else:
        from scipy.stats import mannwhitneyu

        u, p = mannwhitneyu(levels[:m], levels[m:])
    return Significance(2 * float(u) / (m * n) - 1, float(p))


def _normal_rank_sum(
    levels: NDArray[np.intp], ties: NDArray[np.intp], m: int
) -> tuple[float, float]:
    """Return U and its p-value by the normal approximation, with corrections for ties.

    This equals SciPy's result, without the checks that take most of its time. `levels`
    indexes each cost's distinct value, with the first sample's m costs first, and `ties`
    counts the costs at each value.
    """
    n, total = len(levels) - m, len(levels)
    u = (ties.cumsum() - (ties - 1) / 2)[levels[:m]].sum() - m * (m + 1) / 2
    variance = m * n / 12 * (total + 1 - (ties**3.0 - ties).sum() / (total * (total - 1)))
    return u, min(1, math.erfc((abs(u - m * n / 2) - 0.5) / math.sqrt(2 * variance)))


def holm(pvalues: ArrayLike) -> Floats:
    """Correct p-values for being tested together, by Holm's step-down method.

    From Holm, "A simple sequentially rejective multiple test procedure", Scandinavian
    Journal of Statistics 6 (1979).

    Args:
        pvalues: One for each test.

    Returns:
        The corrected values, in the same order.

    Example:
        >>> holm([0.01, 0.04]).tolist()
        [0.02, 0.04]
    """
    raw = _sample("pvalues", pvalues)
    if not ((raw >= 0) & (raw <= 1)).all():
        raise ValueError("pvalues must be between 0 and 1")
    order = raw.argsort()
    corrected = np.empty_like(raw)
    corrected[order] = np.maximum.accumulate(raw[order] * np.arange(len(raw), 0, -1))
    return corrected.clip(max=1)


def friedman(costs: ArrayLike) -> Ranking:
    """Rank methods on each problem, and test whether their mean ranks differ.

    From Friedman, "The use of ranks to avoid the assumption of normality implicit in the
    analysis of variance", Journal of the American Statistical Association 32 (1937).

    Args:
        costs: A table with a row for each problem and a column for each method.

    Returns:
        A named tuple of each method's mean rank as ``ranks``, where 1 is best, χ² as
        ``statistic``, and ``pvalue``. The last two are NaN with fewer than three methods
        or two problems.

    Example:
        >>> friedman([[1, 2, 3], [10, 30, 20]]).ranks.tolist()
        [1.0, 2.5, 2.5]
    """
    from scipy import stats

    table = checks.floats("costs", costs)
    if table.ndim != 2 or not table.size or np.isnan(table).any():
        raise ValueError("costs must be a full table: one row for each problem")
    ranks = stats.rankdata([merge_ties(row) for row in table], axis=1)
    if len(table) < 2 or table.shape[1] < 3:
        return Ranking(ranks.mean(axis=0), math.nan, math.nan)
    if (ranks == ranks[0, 0]).all():
        return Ranking(ranks.mean(axis=0), 0.0, 1.0)
    test = stats.friedmanchisquare(*ranks.T)
    return Ranking(ranks.mean(axis=0), float(test.statistic), float(test.pvalue))


def iman_davenport(costs: ArrayLike) -> Significance:
    """Make Friedman's test with an F statistic, which is less conservative.

    From Iman and Davenport (1980), as given by Demšar, "Statistical comparisons of
    classifiers over multiple data sets", JMLR 7 (2006).

    Args:
        costs: As for `friedman`.

    Returns:
        A named tuple of ``statistic``, which is F, and ``pvalue``. If all problems rank
        the methods alike, F is infinite, and the p-value is the exact chance of that.

    Example:
        >>> round(iman_davenport([[1, 2, 3], [1, 3, 2], [1, 2, 3]]).statistic, 6)
        7.0
    """
    from scipy import stats

    chi_square = friedman(costs).statistic
    problems, methods = np.shape(costs)
    if math.isnan(chi_square):
        return Significance(math.nan, math.nan)
    most = problems * (methods - 1)
    if math.isclose(chi_square, most):
        counts = np.unique(merge_ties(np.array(costs, float)[0]), return_counts=True)[1]
        log_orders = math.lgamma(methods + 1) - sum(math.lgamma(n + 1) for n in counts)
        return Significance(math.inf, math.exp((1 - problems) * log_orders))
    f = (problems - 1) * chi_square / (most - chi_square)
    return Significance(f, float(stats.f.sf(f, methods - 1, most - methods + 1)))


def _sample(name: str, values: ArrayLike) -> Floats:
    sample = checks.floats(name, values)
    if sample.ndim != 1 or not len(sample):
        raise ValueError(f"{name} must be a list of numbers, got shape {sample.shape}")
    if np.isnan(sample).any():
        raise ValueError(f"{name}[{np.isnan(sample).argmax()}] is NaN")
    return sample


def _finite_sample(name: str, values: ArrayLike) -> Floats:
    sample = _sample(name, values)
    if len(sample) < 2:
        raise ValueError(f"{name} needs at least two values to have a deviation")
    if np.isinf(sample).any():
        raise ValueError(f"{name}[{np.isinf(sample).argmax()}] is infinite")
    return sample
