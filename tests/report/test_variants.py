import numpy as np
import pytest
from scipy import stats

import cqdds
from cqdds._cli.arguments import method as parsed_method
from cqdds._methods.catalogue import METHODS
from cqdds._paper import reproduce, variants
from cqdds._storage.trial import Trial


def results_of(factors, trials=20, seed=0):
    """On each function, the errors of "a" are those of "b" times a factor, with noise."""
    rng = np.random.default_rng(seed)
    return cqdds.Results(
        Trial(f"f{i}", name, n, 5 + scale * 10**i * rng.lognormal(0, 0.3), _minimum=5)
        for i, factor in enumerate(factors)
        for name, scale in (("a", factor), ("b", 1))
        for n in range(trials)
    )


@pytest.mark.parametrize(
    ("factors", "counts", "answer"),
    [
        ((0.1, 0.1, 1), (2, 0), "yes"),
        ((0.1, 0.1, 3), (2, 1), "on balance, yes"),
        ((0.3, 0.3, 1000), (2, 1), "in part"),
        ((0.001, 3, 3), (1, 2), "in part"),
        ((0.3, 10, 10), (1, 2), "on balance, no"),
        ((1, 1, 1), (0, 0), "no"),
        ((1, 10, 10), (0, 2), "no"),
    ],
)
def test_an_answer_needs_both_the_counts_and_the_ratio(factors, counts, answer):
    comparison = variants.compare(results_of(factors), "a", "b")
    assert (comparison.count("better"), comparison.count("worse")) == counts
    assert comparison.answer == answer
    assert comparison.ratio.value == pytest.approx(stats.gmean(factors), rel=0.15)


def test_the_interval_holds_the_true_ratio_nineteen_times_in_twenty():
    ratios = [
        variants.error_ratio(results_of((2, 8), seed=seed), "a", "b", ["f0", "f1"])
        for seed in range(300)
    ]
    assert 0.91 < np.mean([ratio.low < 4 < ratio.high for ratio in ratios]) < 0.98


@pytest.mark.parametrize("plan", [reproduce._paper_plan, reproduce._shifted_plan])
def test_a_label_that_the_library_knows_has_the_librarys_meaning(plan):
    cells = [cell for cell, _ in plan(reproduce.Scope(), 0)]
    known = [cell for cell in cells if cell.method.partition(":")[0] in METHODS]
    assert {"cqdds", "qdds", "sca"} <= {cell.method for cell in known}
    for cell in known:
        assert cell.settings == parsed_method(cell.method), cell.method
    assert len({(cell.function, cell.method) for cell in cells}) == len(cells)
