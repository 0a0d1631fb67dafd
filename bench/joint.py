"""`python -m bench.joint`: `fit_joint` beside a fit of the stacked data in SciPy.

Each spectrum has 100 points, and a Gaussian peak with its own height, centre and level.
All share one width. Every solver starts within a tenth of each truth. SciPy's model is
written both as a loop over the spectra and as one broadcast expression, and is fitted by
`curve_fit` and by `least_squares` with the Jacobian's sparsity. Time is processor time,
as a ratio to that of `curve_fit` on the loop, and calls are for each spectrum.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize

import cqdds
from cqdds._analysis.table import Table

X = np.linspace(0, 10, 100)
LOCAL = ("height", "centre", "level")


class Spectra:
    def __init__(self, count: int) -> None:
        rng = np.random.default_rng(count)
        truths = rng.uniform((1, 3, 0.1), (3, 7, 0.5), (count, 3)).T
        self.count, self.calls = count, 0
        self.y = self.peak(X, *truths[..., None], 0.8) + rng.normal(0, 0.05, (count, 100))
        misses = rng.uniform(-0.1, 0.1, truths.shape)
        starts = truths + misses * [truths[0], np.full(count, 0.8), truths[2]]
        self.start = dict(zip(LOCAL, starts, strict=True), width=0.87)
        self.p0 = np.append(starts, 0.87)

    def peak(self, x: Any, height: Any, centre: Any, level: Any, width: Any) -> Any:
        self.calls += np.size(height)
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + level

    def looped(self, x: Any, *p: float) -> Any:
        each = np.reshape(p[:-1], (3, -1)).T
        return np.concatenate([self.peak(X, *own, p[-1]) for own in each])

    def broadcast(self, x: Any, *p: float) -> Any:
        return self.peak(X, *np.reshape(p[:-1], (3, -1, 1)), p[-1]).ravel()

    def by_curve_fit(self, model: Callable[..., Any]) -> float:
        found = optimize.curve_fit(model, None, self.y.ravel(), self.p0, full_output=True)
        return float(found[2]["fvec"] @ found[2]["fvec"])

    def by_sparse_least_squares(self) -> float:
        blocks = np.repeat(np.eye(self.count), len(X), axis=0)
        pattern = np.c_[blocks, blocks, blocks, np.ones(len(blocks))]
        found = optimize.least_squares(
            lambda p: self.looped(None, *p) - self.y.ravel(),
            self.p0,
            jac_sparsity=pattern,
        )
        return float(2 * found.cost)

    def by_fit_joint(self, start: Any) -> float:
        return cqdds.fit_joint(self.peak, X, self.y, shared=["width"], start=start).chi2


def rows(count: int) -> Iterator[list[str]]:
    spectra, reference = Spectra(count), None
    solvers: dict[str, Callable[[], float]] = {
        "curve_fit, loop": lambda: spectra.by_curve_fit(spectra.looped),
        "curve_fit, broadcast": lambda: spectra.by_curve_fit(spectra.broadcast),
        "least_squares, sparse": spectra.by_sparse_least_squares,
        "fit_joint": lambda: spectra.by_fit_joint(spectra.start),
        "fit_joint, no start": lambda: spectra.by_fit_joint(None),
    }
    for name, solver in solvers.items():
        times = []
        for _ in range(3):
            spectra.calls, began = 0, time.process_time()
            chi2 = solver()
            times.append(time.process_time() - began)
        reference = reference or min(times)
        figures = f"{min(times) / reference:.2f}", f"{spectra.calls / count:.0f}"
        yield [str(count), name, *figures, f"{chi2:.5f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[5, 20, 50])
    lines = [row for count in parser.parse_args().counts for row in rows(count)]
    print(
        Table(["Spectra", "Solver", "Time", "Calls", "Chi-square"], lines).to_markdown()
    )


if __name__ == "__main__":
    main()
