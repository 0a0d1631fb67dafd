"""Figures of studies and of the paper. Each function returns the axes that it drew on.

They need matplotlib: ``pip install "cqdds[plot]"``. Curves carry their methods' names as
labels, so ``legend()`` on the axes shows them.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._analysis import rank_tests, targets
from cqdds._analysis.analysis import SIGNIFICANCE
from cqdds._analysis.table import Table, shown
from cqdds._analysis.trial_set import TrialSet
from cqdds._base import checks, extras
from cqdds._base.checks import Floats, Seed
from cqdds._base.moments import median
from cqdds._core.paper import chebyshev_weights as _chebyshev_weights
from cqdds._problem import seeding
from cqdds._storage.trial import Trial
from cqdds.benchmarks import Benchmark

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.optimize import OptimizeResult

__all__ = [
    "chebyshev_histogram",
    "chebyshev_weights",
    "convergence",
    "critical_difference",
    "double_well",
    "ecdf",
    "precision",
    "surface",
    "trajectory",
]

# Line styles for the first, second and third ten methods, since colours repeat.
_DASHES = ("-", "--", ":")
# A smaller error is drawn as this, since a logarithmic axis has no zero.
_ERROR_FLOOR = 1e-12


def double_well(a: float = 0.5, k: float = 5, ax: "Axes | None" = None) -> "Axes":
    """Draw the two wells and their wave function, as in the paper's Figure 1.

    Args:
        a: The wells are at -a and a.
        k: The rate at which the wave falls away from each well.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> from matplotlib.figure import Figure
        >>> double_well(ax=Figure().add_subplot()).get_xlabel()
        'r'
    """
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
    ax.legend(fontsize="small", loc="lower left", handlelength=1.2, frameon=False)
    return ax


def chebyshev_weights(
    iterations: int = 1000, rng: Seed = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw the chaotic weight of each iteration, as in the paper's Figure 2.

    Args:
        iterations: The last iteration. The first with a weight is the third.
        rng: The seed of the Chebyshev map's first value.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> from matplotlib.figure import Figure
        >>> chebyshev_weights(ax=Figure().add_subplot()).get_xlabel()
        'iteration'
    """
    weights, ax = _weights(iterations, rng), _axes(ax)
    ax.plot(np.arange(3, iterations + 1), weights, ".", markersize=3)
    ax.set(xlabel="iteration", ylabel="weight ρ")
    return ax


def chebyshev_histogram(
    iterations: int = 1000, rng: Seed = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw a histogram of the weights beside their arcsine law: the paper's Figure 3.

    Args:
        iterations: As for `chebyshev_weights`.
        rng: As for `chebyshev_weights`.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> from matplotlib.figure import Figure
        >>> chebyshev_histogram(ax=Figure().add_subplot()).get_xlabel()
        'weight ρ'
    """
    weights, ax = _weights(iterations, rng), _axes(ax)
    edges = np.linspace(0, 1, 21)
    ax.hist(weights, edges.tolist(), edgecolor="white", label="drawn")
    expected = np.diff(np.arcsin(edges)) * 2 / np.pi * len(weights)
    ax.stairs(expected, edges, baseline=None, color="black", label="arcsine law")
    ax.set(xlabel="weight ρ", ylabel="count")
    ax.legend(fontsize="small")
    return ax


def surface(benchmark: Benchmark, ax: Any = None) -> Any:
    """Draw a benchmark over its first two variables, as in the paper's Table 9.

    Args:
        benchmark: One of the paper's. Any further variables are held at its minimum.
        ax: Axes made with ``projection="3d"``; those of a new figure unless given.

    Example:
        >>> import cqdds
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().add_subplot(projection="3d")
        >>> surface(cqdds.benchmarks.get("F17"), ax).get_title()
        'F17 branin'
    """
    _check_drawable(benchmark)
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
    """Draw the path of a run's best point over contours, as in the paper's Table 19.

    Args:
        benchmark: One of the paper's. Its first two variables are shown.
        result: From ``minimize(benchmark, history=True)``.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> import cqdds
        >>> from matplotlib.figure import Figure
        >>> branin = cqdds.benchmarks.get("F17")
        >>> result = cqdds.minimize(branin, maxfev=100, history=True)
        >>> trajectory(branin, result, Figure().add_subplot()).get_title()
        'F17 branin'
    """
    if "history" not in result or not len(result["history"]):
        raise ValueError("trajectory needs a result from minimize(..., history=True)")
    _check_drawable(benchmark)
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
    """Draw how closely each method's trials agree, as in the paper's Table 18.

    A curve gives the share of trials within each tenth of the range from that method's
    best cost to its worst. So it does not show which method is better.

    Args:
        results: From `study` or `Results.load`.
        function: The problem's name.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> import cqdds
        >>> from matplotlib.figure import Figure
        >>> results = cqdds.study("F16", ["pso", "random"], trials=2, workers=1)
        >>> precision(results, "F16", Figure().add_subplot()).get_ylabel()
        'share of trials'
    """
    ax = _axes(ax)
    tenths = np.linspace(0.1, 1, 10)
    for index, method in enumerate(results.methods):
        costs = results.costs(function, method)
        finite = costs[np.isfinite(costs)] / 2  # so that the range cannot overflow
        if len(finite):
            fractions = (finite - finite.min()) / (np.ptp(finite) or 1)
            shares = (fractions[:, None] <= tenths).sum(axis=0) / len(costs)
            ax.plot(tenths, shares, **_style(index, method))
    ax.set(xlabel="share of the cost range", ylabel="share of trials", ylim=(0, 1.03))
    ax.set_title(_escaped(function))
    return ax


def convergence(results: TrialSet, function: str, ax: "Axes | None" = None) -> "Axes":
    """Draw each method's median best cost against evaluations, with its quartiles.

    Where the minimum is known, the cost is measured from it, down to 1e-12.

    Args:
        results: From `study`, or loaded from stores or logs, which have curves.
        function: The problem's name.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> import cqdds
        >>> from matplotlib.figure import Figure
        >>> results = cqdds.study("F16", ["pso", "random"], trials=2, workers=1)
        >>> convergence(results, "F16", Figure().add_subplot()).get_ylabel()
        'above the minimum'
    """
    ax = _axes(ax)
    minimum = results._grid.minimum(function)
    outlines, colors = [], []
    for index, method in enumerate(results.methods):
        if not (trials := targets.traced(results._grid, function, method)):
            continue
        counts, bands = _quartiles(trials)
        if minimum is not None:
            bands = np.maximum(bands - minimum, _ERROR_FLOOR)
        style = _style(index, method)
        ax.plot(counts, bands[1], **style)
        outline = np.c_[np.r_[counts, counts[::-1]], np.r_[bands[0], bands[2, ::-1]]]
        outlines.append(outline[np.isfinite(outline[:, 1])])
        colors.append(style["color"])
    if not ax.lines:
        raise ValueError(f"no trial on {function!r} has a convergence curve")
    # A logarithmic axis needs something to span: all costs may be equal, or infinite.
    heights = np.unique(np.vstack(outlines)[:, 1])
    ax.set_xscale("log" if len(heights) else "linear")
    ax.set_yscale("log" if len(heights) > 1 and heights[0] > 0 else "linear")
    ax.set_xlabel("evaluations")
    ax.set_ylabel("best cost" if minimum is None else "above the minimum")
    # One collection is drawn much faster than a `fill_between` for each method.
    shapes = extras.require("matplotlib.collections", "plot").PolyCollection
    ax.add_collection(shapes(outlines, facecolors=colors, alpha=0.15, linewidths=0))
    ax.autoscale_view()
    ax.set_title(_escaped(function))
    return ax


def ecdf(
    results: TrialSet, function: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the share of targets that each method has reached against evaluations.

    The targets are COCO's 51 errors from 100 down to 1e-8. Where no minimum is known,
    they are measured from the best cost of any trial, and the axis says so. After Hansen,
    Auger, Brockhoff and Tušar, "Anytime performance assessment in blackbox optimization
    benchmarking", IEEE Transactions on Evolutionary Computation (2022), but with no
    simulated restarts.

    Args:
        results: As for `convergence`.
        function: One problem's name; unless given, all of them, with equal weights.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> import cqdds
        >>> from matplotlib.figure import Figure
        >>> results = cqdds.study("F16", ["pso", "random"], trials=2, workers=1)
        >>> len(ecdf(results, ax=Figure().add_subplot()).lines)
        2
    """
    functions = list(results.functions) if function is None else [function]
    reached = targets.distribution(results._grid, functions)
    if reached is None:
        raise ValueError("ecdf needs a problem with convergence curves from each method")
    ax = _axes(ax)
    for index, method in enumerate(results.methods):
        if method in reached.shares:
            shares, style = reached.shares[method], _style(index, method)
            ax.plot(reached.counts, shares, drawstyle="steps-post", **style)
    is_known = all(results._grid.minimum(f) is not None for f in functions)
    label = "share of targets reached" + ("" if is_known else "\n(from the best found)")
    ax.set(xscale="log", xlabel="evaluations", ylabel=label, ylim=(0, 1.02))
    ax.set_title(_escaped(function or ""))
    return ax


def critical_difference(results: TrialSet, ax: "Axes | None" = None) -> "Axes":
    """Draw the methods' mean ranks, and join those that do not differ significantly.

    The tests are those of `Results.pairs`. The diagram is from Demšar, "Statistical
    comparisons of classifiers over multiple data sets", JMLR 7 (2006), with Holm's
    procedure in place of Nemenyi's.

    Args:
        results: From `study` or `Results.load`.
        ax: The axes to draw on; those of a new figure unless given.

    Example:
        >>> import cqdds
        >>> from matplotlib.figure import Figure
        >>> results = cqdds.study("F16", ["pso", "random"], trials=2, workers=1)
        >>> critical_difference(results, Figure().add_subplot()).get_xlabel()
        'mean rank'
    """
    if not (tests := results.pairs()):
        raise ValueError("ranks need two methods, and a problem that all of them ran")
    ax = _axes(ax)
    ranks = {row["method"]: row["friedman_rank"] for row in results.ranks()}
    order, count = sorted(ranks, key=ranks.__getitem__), len(ranks)
    groups = _groups(order, tests)
    bottom = count - 0.3 + 0.3 * len(groups)
    for row, method in enumerate(order):
        color = _style(results.methods.index(method), method)["color"]
        ax.plot([0, ranks[method]], [row, row], ":", color="0.7", linewidth=1)
        ax.plot([ranks[method]] * 2, [row, bottom], "o-", color=color, markevery=[0])
    for at, (first, last) in enumerate(groups):
        ends, height = [ranks[first], ranks[last]], count - 0.45 + 0.3 * at
        ax.plot(ends, [height] * 2, "ks-", linewidth=3, markersize=3, gid="group")
    if count > 2:
        gap = rank_tests.critical_difference(results._grid, tests)
        ax.plot([1, 1 + gap], [-0.8] * 2, "k|-", linewidth=1)
        ax.text(1, -1, f"critical difference {gap:.2f}", va="bottom")
    labels = [f"{_escaped(method)}\N{EN SPACE}{ranks[method]:.2f}" for method in order]
    ax.set_yticks(range(count), labels)
    ax.set_xticks(range(1, count + 1, 1 + count // 16))
    ax.set(xlabel="mean rank", xlim=(0.9, count + 0.1), ylim=(bottom, -1.7))
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.tick_params(left=False)
    return ax


def _final_errors(results: TrialSet, function: str, ax: "Axes") -> "Axes":
    """A row of dots for each method, and a bar at its median."""
    grid = results._grid
    is_known = grid.minimum(function) is not None
    for row, method in enumerate(results.methods):
        if not len(errors := grid.errors(function, method)):
            continue
        errors = np.maximum(errors, _ERROR_FLOOR) if is_known else errors
        heights = row + np.linspace(-0.3, 0.3, len(errors) + 2)[1:-1]
        color = _style(row, method)["color"]
        ax.plot(_drawable(errors), heights, "o", color=color, alpha=0.6, markersize=4)
        ax.plot(_drawable(np.array([median(errors)])), row, "k|", markersize=14)
    if 0 < 10 * ax.dataLim.x0 < ax.dataLim.x1:
        ax.set_xscale("log")
    ax.set_yticks(range(len(results.methods)), list(map(_escaped, results.methods)))
    ax.set_ylim(len(results.methods) - 0.5, -0.5)
    ax.set_xlabel(f"final {'error' if is_known else 'cost'}")
    ax.set_title(_escaped(function))
    return ax


def _groups(order: list[str], tests: Table) -> list[tuple[str, str]]:
    """The ends of each longest run of methods with no significant difference."""
    apart = {
        frozenset((row["method"], row["other"]))
        for row in tests
        if row["p_holm"] < SIGNIFICANCE
    }
    groups: dict[str, str] = {}
    for at, first in enumerate(order):
        # A larger gap is never less significant, so these follow one another.
        if close := [m for m in order[at + 1 :] if frozenset((first, m)) not in apart]:
            groups.setdefault(close[-1], first)
    return [(first, last) for last, first in groups.items()]


def _quartiles(trials: list[Trial]) -> tuple[Floats, Floats]:
    """Counts of evaluations, and the three quartiles of the best cost at each."""
    counts = targets.counts_for(trials)
    curves = targets.curves(trials, counts)
    bands = np.quantile(curves, [0.25, 0.5, 0.75], axis=0, method="nearest")
    return counts, _drawable(bands)


def _drawable(costs: Floats) -> Floats:
    """The costs, with NaN for any that is too large for matplotlib's axes."""
    return np.where(abs(costs) < 1e150, costs, np.nan)


def _weights(iterations: int, rng: Seed) -> Floats:
    count = checks.count("iterations", iterations, 3, checks.MAX_CELLS) - 2
    return _chebyshev_weights(seeding.noise_stream(seeding.words(rng)), count)


def _check_drawable(benchmark: Benchmark) -> None:
    if not isinstance(benchmark, Benchmark):
        raise TypeError(f"this plot needs one of the paper's F1-F23, got {benchmark!r}")
    if benchmark.dim < 2:
        raise ValueError(f"{benchmark} has one variable, and this plot needs two")


def _window_on(path: Floats, benchmark: Benchmark) -> Floats:
    """The part of the box around a path and the minimum."""
    points = np.vstack([path, benchmark.argmin[:2]])
    low, high = benchmark.bounds[:2].T
    margin = 0.3 * np.ptp(points, axis=0).max() + 1e-3 * (high - low)
    edges = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
    return np.asarray(edges.clip(low, high).T)


def _section(
    benchmark: Benchmark, window: Floats, points: int
) -> tuple[Floats, Floats, Floats]:
    """A grid over the first two variables, and the costs with the rest at the minimum."""
    x, y = np.meshgrid(*(np.linspace(a, b, points) for a, b in window))
    grid = np.tile(benchmark.argmin, (x.size, 1))
    grid[:, 0], grid[:, 1] = x.ravel(), y.ravel()
    return x, y, benchmark(grid, rng=0).reshape(x.shape)


def _style(index: int, method: str) -> dict[str, Any]:
    # A legend skips any label that starts with an underscore.
    label = _escaped(f" {method}" if method.startswith("_") else method)
    return {
        "color": f"C{index % 10}",
        "linestyle": _DASHES[index // 10 % 3],
        "label": label,
    }


def _escaped(name: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return shown(name).replace("$", r"\$")


def _axes(ax: "Axes | None", **options: Any) -> "Axes":
    if ax is None:
        ax = extras.require("matplotlib.pyplot", "plot").figure().add_subplot(**options)
    return ax
