"""The paper's figures. Each function draws on the given axes, or new ones.

They need matplotlib: pip install "cqdds[plot]".
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._analysis.trial_set import TrialSet
from cqdds._base import checks, extras
from cqdds._base.checks import Floats, Seed
from cqdds._core.paper.qdds import chebyshev_weights as _chebyshev_weights
from cqdds._problem import seeding
from cqdds._storage.trial import MARKS, Trial
from cqdds.benchmarks import Benchmark

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.optimize import OptimizeResult

__all__ = [
    "chebyshev_histogram",
    "chebyshev_weights",
    "convergence",
    "double_well",
    "precision",
    "surface",
    "trajectory",
]

_DASHES = ("-", "--", ":")


def double_well(a: float = 0.5, k: float = 5, ax: "Axes | None" = None) -> "Axes":
    """Figure 1: wells at ±a, and the even wave function of equation 14."""
    a, k, ax = checks.positive("a", a), checks.positive("k", k), _axes(ax)
    r = np.linspace(-4 * a, 4 * a, 801)
    wave = np.exp(-k * abs(r - a)) + np.exp(-k * abs(r + a))
    ax.plot(r, wave / wave.max(), label="wave ψ")
    ax.plot(r, (wave / wave.max()) ** 2, "--", label="density ψ²")
    ax.axhline(0, color="black", linewidth=1)
    ax.vlines([-a, a], -0.55, 0, color="black", label="potential V")
    ax.plot([-a, a], [-0.55, -0.55], "kv")
    ax.set_xticks([-a, 0, a], ["−a", "0", "a"])
    ax.set(xlabel="r", yticks=[0, 1])
    ax.legend(fontsize="small", loc="upper left")
    return ax


def chebyshev_weights(
    iterations: int = 1000, rng: Seed = 0, ax: "Axes | None" = None
) -> "Axes":
    """Figure 2: the weights of equation 27."""
    weights, ax = _weights(iterations, rng), _axes(ax)
    ax.plot(np.arange(3, iterations + 1), weights, ".", markersize=3)
    ax.set(xlabel="iteration", ylabel="weight ρ")
    return ax


def chebyshev_histogram(
    iterations: int = 1000, rng: Seed = 0, ax: "Axes | None" = None
) -> "Axes":
    """Figure 3: their histogram, beside the arcsine law that they follow."""
    weights, ax = _weights(iterations, rng), _axes(ax)
    edges = np.linspace(0, 1, 21)
    ax.hist(weights, edges.tolist(), edgecolor="white", label="drawn")
    expected = np.diff(np.arcsin(edges)) * 2 / np.pi * len(weights)
    ax.stairs(expected, edges, baseline=None, color="black", label="arcsine law")
    ax.set(xlabel="weight ρ", ylabel="count")
    ax.legend(fontsize="small")
    return ax


def surface(benchmark: Benchmark, ax: Any = None) -> Any:
    """Table 9: the first two variables, with the rest at the minimum. Needs 3-D axes."""
    ax = _axes(ax, projection="3d")
    if not hasattr(ax, "plot_surface"):
        raise TypeError("surface needs axes made with projection='3d'")
    x, y, z = _section(benchmark, benchmark.bounds[:2], 41)
    ax.plot_surface(x, y, z, cmap="viridis", rcount=41, ccount=41, antialiased=False)
    ax.set_title(f"{benchmark.name} {benchmark.title}")
    return ax


def trajectory(
    benchmark: Benchmark, result: "OptimizeResult", ax: "Axes | None" = None
) -> "Axes":
    """Table 19: the best point's path in the first two variables, over contours."""
    if "history" not in result or not len(result["history"]):
        raise ValueError("trajectory needs a result from minimize(..., history=True)")
    ax = _axes(ax)
    path = result["history"].x[:, :2]
    x, y, z = _section(benchmark, _window_on(path, benchmark), 81)
    # Levels at quantiles show the shape near the minimum as well as far from it.
    levels = np.unique(np.quantile(z, np.linspace(0, 1, 13)[1:-1] ** 2))
    ax.contour(x, y, z, levels, colors="0.75", linewidths=0.6, linestyles="solid")
    ax.plot(*path.T, ".:", markersize=4, label="best so far")
    ax.plot(*path[0], "s", color="C2", label="first")
    ax.plot(*path[-1], "o", color="C3", label="last")
    ax.plot(*benchmark.argmin[:2], "k+", markersize=11, label="minimum")
    ax.set_title(f"{benchmark.name} {benchmark.title}")
    return ax


def precision(results: TrialSet, function: str, ax: "Axes | None" = None) -> "Axes":
    """Table 18: the share of trials within each tenth of that method's own range."""
    ax = _axes(ax)
    tenths = np.linspace(0.1, 1, 10)
    for index, method in enumerate(results.methods):
        costs = results.costs(function, method)
        finite = costs[np.isfinite(costs)] / 2
        if len(finite):
            places = (finite - finite.min()) / (np.ptp(finite) or 1)
            shares = (places[:, None] <= tenths).sum(axis=0) / len(costs)
            ax.plot(tenths, shares, **_style(index, method))
    ax.set(xlabel="share of the cost range", ylabel="share of trials", ylim=(0, 1.03))
    ax.set_title(_literal(function))
    return ax


def convergence(results: TrialSet, function: str, ax: "Axes | None" = None) -> "Axes":
    """The median best cost against evaluations, in a band between the quartiles."""
    ax = _axes(ax)
    least = results._minimum(function)
    is_positive = True
    for index, method in enumerate(results.methods):
        trials = [
            t for t in results._grid.finished(function, method) if t._curve is not None
        ]
        if not trials:
            continue
        counts, bands = _quartiles(trials)
        if least is not None:
            bands = np.maximum(bands - least, 1e-12)
        is_positive &= not (bands <= 0).any()
        style = _style(index, method)
        ax.plot(counts, bands[1], **style)
        ax.fill_between(
            counts, bands[0], bands[2], color=style["color"], alpha=0.15, lw=0
        )
    if not ax.lines:
        raise ValueError(f"no trial on {function!r} has a convergence curve")
    ax.set(xscale="log", yscale="log" if is_positive else "linear", xlabel="evaluations")
    ax.set_ylabel("best cost" if least is None else "above the minimum")
    ax.set_title(_literal(function))
    return ax


def _quartiles(trials: list[Trial]) -> tuple[Floats, Floats]:
    longest = max(trial.nfev or 1 for trial in trials)
    counts = np.append(MARKS[: MARKS.searchsorted(longest)], longest)
    curves = np.array([np.full(len(counts), trial.cost) for trial in trials])
    for curve, trial in zip(curves, trials, strict=True):
        if trial._curve is not None:
            curve[: len(trial._curve)] = trial._curve
    bands = np.quantile(curves, [0.25, 0.5, 0.75], axis=0, method="nearest")
    # Axes cannot span the whole range of floats.
    return counts, np.where(abs(bands) < 1e150, bands, np.nan)


def _weights(iterations: int, rng: Seed) -> Floats:
    count = checks.count("iterations", iterations, 3, checks.MAX_CELLS) - 2
    return _chebyshev_weights(seeding.noise_stream(seeding.words(rng)), count)


def _window_on(path: Floats, benchmark: Benchmark) -> Floats:
    """The part of the box around a path and the minimum."""
    shown = np.vstack([path, benchmark.argmin[:2]])
    low, high = benchmark.bounds[:2].T
    margin = 0.3 * np.ptp(shown, axis=0).max() + 1e-3 * (high - low)
    edges = np.array([shown.min(axis=0) - margin, shown.max(axis=0) + margin])
    return np.asarray(edges.clip(low, high).T)


def _section(
    benchmark: Benchmark, window: Floats, points: int
) -> tuple[Floats, Floats, Floats]:
    if benchmark.dim < 2:
        raise ValueError(f"{benchmark} has one variable, and this plot needs two")
    x, y = np.meshgrid(*(np.linspace(a, b, points) for a, b in window))
    grid = np.tile(benchmark.argmin, (x.size, 1))
    grid[:, 0], grid[:, 1] = x.ravel(), y.ravel()
    return x, y, benchmark(grid, rng=0).reshape(x.shape)


def _style(index: int, method: str) -> dict[str, Any]:
    # A legend skips any label that starts with an underscore.
    label = _literal(f" {method}" if method.startswith("_") else method)
    return {
        "color": f"C{index % 10}",
        "linestyle": _DASHES[index // 10 % 3],
        "label": label,
    }


def _literal(name: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")


def _axes(ax: "Axes | None", **options: Any) -> "Axes":
    if ax is None:
        ax = extras.require("matplotlib.pyplot", "plot").figure().add_subplot(**options)
    return ax
