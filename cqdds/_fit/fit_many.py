"""`fit_many`."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._fit import arguments
from cqdds._fit.batch.blocks import Blocks
from cqdds._fit.batch.fits import Fits
from cqdds._fit.batch.inputs import Inputs
from cqdds._fit.batch.setup import Setup
from cqdds._fit.likelihood import Likelihood
from cqdds._fit.messages import warn_of
from cqdds._fit.parameters import NamedModel, Parameters
from cqdds._fit.trace.jit import attempt
from cqdds._problem import seeding
from cqdds._workers import backends
from cqdds._workers.attempts import add_note

_SINGLE_FIT_KEYWORDS = ("callback", "checkpoint", "history", "verbose")


def fit_many(
    model: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    *,
    axis: int | str | tuple[int | str, ...] = -1,
    start: Mapping[str, ArrayLike] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    likelihood: Literal["normal", "poisson"] = "normal",
    check_finite: bool | None = None,
    nan_policy: Literal["raise", "omit"] | None = None,
    jit: bool | None = None,
    workers: Any = 1,
    progress: bool = False,
    **options: Any,
) -> Fits:
    """Fit `model(x, ...)` to each curve in `y`, such as each pixel of an image.

    Arguments that are not listed are those of `fit`. It is fastest if the model can be
    compiled, and next fastest if it broadcasts. Both are checked against plain calls.

    Args:
        y: The curves, which all have the same `x`. A memory-mapped array is read a block
            at a time.
        axis: The axis of `y` along which each curve runs.
        start: Each value is one number, or an array with one for each curve, such as an
            earlier result's `params[name]`. A start of NaN is none.
        fixed: Each value is one number, or an array with one for each curve.
        sigma: As in `fit` for all curves, or an array that broadcasts to `y`. If it has
            the shape of `y`, it is no covariance.
        nan_policy: By default a curve that holds NaN is not fitted. "omit" leaves such
            points out, as it does masked ones, and "raise" refuses them before any fit.
        jit: By default the model is compiled if it can be. True raises a `ValueError`
            that names the obstacle if it cannot, and False never compiles it.
        workers: A number of processes, or of threads for a compiled model; an executor;
            or a Dask client. The results are the same with any. It pays for slow models
            and very many curves.
        progress: Show a progress bar.
        **options: `maxfev` limits each descent and each single-curve search, and not
            their sum.
            `method="local"` leaves out the wider search, and `rng` seeds it.
            `constraints`, `jac` and the rest, like a covariance as `sigma`, make each
            curve a fit of its own, at the speed of `fit`. `callback`, `checkpoint`,
            `history` and `verbose` are refused.

    Returns:
        A `Fits`. After Ctrl-C, the exception's `cqdds_result` holds the curves that were
        finished, with NaN for the rest.

    Warns:
        OptimizeWarning: Once, if any curves are empty, failed or are in doubt. The first
            two kinds have NaN for their results.

    Example:
        >>> import numpy as np
        >>> import cqdds
        >>> def decay(t, height, rate):
        ...     return height * np.exp(-rate * t)
        >>> y = [[5.1, 2.9, 1.9, 1.1, 0.7], [8.0, 2.1, 0.5, 0.1, 0.0]]
        >>> cqdds.fit_many(decay, [0, 1, 2, 3, 4], y).params["rate"].round(2)
        array([0.51, 1.35])
    """
    named = NamedModel(model, start, bounds, fixed)
    arguments.check_names(fit_many, model, options)
    for keyword in options.keys() & _SINGLE_FIT_KEYWORDS:
        raise TypeError(f"fit_many cannot take {keyword}, which follows a single fit")
    pools = backends.PoolFactory(backends.checked(1 if workers is None else workers))
    if backends.is_plain_map(pools.workers):
        raise TypeError(
            "fit_many cannot use a plain map: give workers as a number, an executor, a "
            "Pool or a Dask client"
        )
    inputs = Inputs(y, axis)
    start, fixed = inputs.by_curve("start", start), inputs.by_curve("fixed", fixed)
    parameters = Parameters(named, start, bounds, fixed, inputs.shape)
    stack = inputs.stack(named, parameters, x, sigma, check_finite, nan_policy)
    is_complex = np.iscomplexobj(stack.shared.y)
    noise = Likelihood.checked(likelihood, sigma, absolute_sigma, is_complex, options)
    rng = seeding.either(options.pop("rng", None), options.pop("seed", None))
    seed = int(checks.generator("rng", 0 if rng is None else rng).integers(2**63))
    setup = Setup(named, stack, parameters, noise, options, seed)
    blocks = Blocks(setup, stack, parameters)

    def run(compiles: bool) -> None:
        nonlocal blocks
        if compiles and stack.count:
            first, _ = stack.read(np.zeros(1, np.intp), parameters, noise.is_poisson)
            is_threaded = pools.is_parallel and isinstance(pools.workers, int)
            compiled = setup.with_compiled_model(first, is_threaded)
            blocks = Blocks(compiled, stack, parameters)
        elif blocks.is_compiled:
            blocks = Blocks(setup, stack, parameters)
        with ExitStack() as exits:
            blocks.run(pools, _counter(progress, stack.count, exits))

    try:
        _, obstacle = attempt(jit, run)
    except BaseException as error:
        obstacle = None if blocks.is_compiled else "the end of the run"
        fits = Fits(setup, stack, parameters, blocks.found, obstacle)
        vars(error)["cqdds_result"] = fits
        if fits.success.any():
            add_note(error, "The finished fits are in this exception's cqdds_result.")
        raise
    fits = Fits(setup, stack, parameters, blocks.found, obstacle)
    if troubles := fits._troubles():
        if blocks.failure:
            troubles.append(f"The first exception was {blocks.failure.reason}")
        warn_of(["\n".join([f"Of {stack.count:,} curves:", *troubles])])
    return fits


def _counter(progress: bool, total: int, exits: ExitStack) -> Callable[[int], object]:
    if not checks.flag("progress", progress):
        return lambda count: None
    from tqdm.auto import tqdm

    update: Callable[[int], object] = exits.enter_context(
        tqdm(total=total, unit="fit")
    ).update
    return update
