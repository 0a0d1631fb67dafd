"""`fit_many` beside other ways to fit 20,000 peaks, all from the same fair start.

The peers give only the parameters, with no errors or checks. optimistix needs JAX, and is
left out if that is not installed. The C program is left out if there is no `cc`. Times
are processor time, and so count all of JAX's threads. The one-off time is that of the
compiler, or else that of a first call on 16 curves.
"""

import ctypes
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import cqdds
from bench.many import peaks
from bench.many.peaks import FAIR_START, NEAR, NOISE, X, peak, seconds

CURVES, ROUNDS = 20_000, 5
START = np.array(list(FAIR_START.values()))

Solver = Callable[[np.ndarray], np.ndarray]


def ours(jit: bool) -> Solver:
    def solve(y: np.ndarray) -> np.ndarray:
        fits = cqdds.fit_many(peak, X, y, start=FAIR_START, jit=jit)
        return np.transpose(list(fits.params.values()))

    solve(peak(X, *START) + np.random.default_rng(0).normal(0, NOISE, (16, len(X))))
    return solve


def optimistix() -> Solver:
    import jax
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)
    # The tolerances are loose, which is quicker and still keeps every fit right.
    solver = optx.LevenbergMarquardt(rtol=1e-2, atol=1e-2)

    def residuals(p: Any, y: Any) -> Any:
        return p[0] * jax.numpy.exp(-0.5 * ((X - p[1]) / p[2]) ** 2) + p[3] - y

    def fit(y: Any) -> Any:
        start = jax.numpy.asarray(START)
        return optx.least_squares(residuals, solver, start, y, throw=False).value

    # All curves of a batch step until the last has converged, so small ones are quicker.
    batch = np.zeros((250, len(X)))
    compiled = jax.jit(jax.vmap(fit)).lower(batch).compile()
    return lambda y: np.concatenate([compiled(b) for b in y.reshape(-1, *batch.shape)])


def handwritten() -> Solver:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name("peak.c"), Path(folder, "peak.so")
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c"]
        # It is linked apart, since -ffast-math there would change the process's rounding.
        subprocess.run(["cc", *flags, source, "-o", f"{target}.o"], check=True)
        subprocess.run(["cc", "-shared", f"{target}.o", "-o", target, "-lm"], check=True)
        fit_peaks = ctypes.CDLL(str(target)).fit_peaks
    fit_peaks.argtypes = [*[np.ctypeslib.ndpointer(float, flags="C")] * 3, ctypes.c_long]

    def solve(y: np.ndarray) -> np.ndarray:
        values = np.tile(START, (len(y), 1))
        fit_peaks(X, y, values, len(y))
        return values

    return solve


def rows() -> Iterator[list[str]]:
    y = np.empty((CURVES, len(X)))
    truths = peaks.peaks(NEAR, y, 1)
    makers: dict[str, Callable[[], Solver]] = {}
    if find_spec("optimistix"):
        makers["optimistix, under `vmap`"] = optimistix
    makers["`fit_many`, with `jit=False`"] = lambda: ours(False)
    makers["`fit_many`"] = lambda: ours(True)
    if shutil.which("cc"):
        makers["Hand-written C"] = handwritten

    def chi2(values: np.ndarray) -> np.ndarray:
        residuals = (peak(X, *values.T[..., None]) - y) / (NOISE * truths[:, :1])
        return np.asarray((residuals**2).sum(axis=1))

    start = dict(zip(FAIR_START, truths.T, strict=True))
    lowest = cqdds.fit_many(peak, X, y, start=start, sigma=NOISE * truths[:, :1]).chi2
    for name, make in makers.items():
        began = time.perf_counter()
        solve = make()
        once, times, speeds = time.perf_counter() - began, [], []
        for _ in range(ROUNDS):
            taken, values = seconds(lambda solve=solve: solve(y))
            times.append(taken / CURVES)
            speeds.append(peaks.loop_seconds(y, truths) / times[-1])
        right = (chi2(values) <= lowest + 1).mean()
        figures = f"{1e6 * np.median(times):.1f}", f"{np.median(speeds):.0f}"
        yield [name, f"{right:.5f}", *figures, f"{once:.2f}"]
