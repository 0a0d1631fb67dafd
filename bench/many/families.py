"""Stacks of everyday curves, each with a truth of its own."""

import zlib
from collections.abc import Iterator

import numpy as np
from scipy import optimize

import cqdds
from bench.everyday.cases import NOISE, Case, Draw, Family, make
from bench.many.peaks import seconds

CURVES, JUDGED = 1000, 200


def stack(name: str, family: Family) -> list[Case]:
    """With the `x` and the options of the family's first case."""
    first = make(name, family._replace(is_offset=False), 0, has_drift=False)
    rng, cases = np.random.default_rng(zlib.crc32(name.encode())), []
    for _ in range(CURVES):
        truth = np.array([p.value for p in family.truth(Draw(rng, 0.0, 10.0, 1.0))])
        curve = family.model(first.x, *truth)
        y = curve + rng.normal(0, NOISE * np.ptp(curve), len(curve))
        cases.append(Case(family.model, first.x, y, {}, truth, {}))
    return cases


def scores(name: str, family: Family) -> Iterator[tuple[float, float, float]]:
    """From the first curve's truth, and from no start: the shares that are right and
    silently wrong, and the speed against SciPy's from each curve's own truth."""
    cases = stack(name, family)
    x, y = cases[0].x, np.array([case.y for case in cases])
    judged = range(0, CURVES, CURVES // JUDGED)
    limits = [cases[i].highest_right_cost() for i in judged]
    loop = seconds(lambda: [_from_truth(cases[i]) for i in judged])[0] / JUDGED
    names = family.model.__code__.co_varnames[1 : family.model.__code__.co_argcount]
    for start in dict(zip(names, cases[0].truth, strict=True)), None:
        time, fits = seconds(lambda s=start: cqdds.fit_many(family.model, x, y, start=s))
        is_right = fits.chi2[judged] <= limits
        is_told = (~fits.success | fits.doubtful)[judged]
        yield is_right.mean(), (~is_right & ~is_told).mean(), loop * CURVES / time


def _from_truth(case: Case) -> None:
    optimize.curve_fit(case.model, case.x, case.y, case.truth, maxfev=10_000)


def rows(families: dict[str, Family]) -> list[list[str]]:
    figures = {name: np.array([*scores(name, f)]).T for name, f in families.items()}
    every = np.array(list(figures.values()))
    figures["All; the median speed"] = np.array(
        [*every[:, :2].mean(axis=0), np.median(every[:, 2], axis=0)]
    )
    return [[name, *map(_cell, own, (3, 3, 1))] for name, own in figures.items()]


def _cell(pair: np.ndarray, digits: int) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in pair)
