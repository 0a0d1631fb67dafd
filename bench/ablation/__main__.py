"""`python -m bench.ablation [VARIANT ...]`: what each search and rule is worth."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from bench.ablation.columns import COLUMNS
from bench.ablation.variants import SHIPPED, VARIANTS
from cqdds._analysis.table import Table

_CAPTION = (
    "The first row has scores, and the others their changes in thousandths, ± one "
    "standard error.\nA star marks a change beyond two. BBOB's large budgets have 10 "
    "variables.\n"
)


def _scores(job: tuple[str, str]) -> list[float]:
    variant, column = job
    return COLUMNS[column](VARIANTS[variant])


def change(scores: list[float], shipped: list[float]) -> str:
    gains = 1000 * np.subtract(scores, shipped)
    mean, error = gains.mean(), gains.std(ddof=1) / np.sqrt(len(gains))
    return f"{mean:+.0f} ± {error:.0f}" + " ★" * bool(abs(mean) > 2 * error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", metavar="VARIANT", help="part of a name")
    words = parser.parse_args().variants or [""]
    names = [v for v in VARIANTS if v != SHIPPED and any(word in v for word in words)]
    jobs = list(product([SHIPPED, *names], COLUMNS))
    with ProcessPoolExecutor() as pool:
        scores = dict(zip(jobs, pool.map(_scores, jobs), strict=True))
    rows = [(SHIPPED, *(f"{np.mean(scores[SHIPPED, c]):.3f}" for c in COLUMNS))]
    for name in names:
        rows.append(
            (name, *(change(scores[name, c], scores[SHIPPED, c]) for c in COLUMNS))
        )
    print(_CAPTION)
    print(Table(["variant", *COLUMNS], rows).to_markdown())


if __name__ == "__main__":
    main()
