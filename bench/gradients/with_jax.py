"""Costs whose gradients come from JAX, in single and double precision.

The functions return JAX's own arrays, as a user's would. This needs `pip install jax`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.gradients.smooth import Smooth


def _regression(dtype: type) -> tuple[Callable[[Any], Any], np.ndarray]:
    """Poisson regression with a ridge penalty."""
    rng = np.random.default_rng(0)
    features = rng.normal(0, 0.1, (2000, 300))
    means = np.exp(features @ rng.normal(0, 0.5, 300))
    counts: np.ndarray = rng.poisson(means).astype(dtype)
    features = features.astype(dtype)

    def cost(w: Any) -> Any:
        logs = features @ w
        return jnp.sum(jnp.exp(logs) - counts * logs) + 0.5 * w @ w

    return cost, np.zeros(300)


def _heating(dtype: type) -> tuple[Callable[[Any], Any], np.ndarray]:
    """The heating that makes a radiating body follow a schedule, through `lax.scan`."""
    square_wave = np.sign(np.sin(np.linspace(0, 12, 400)))
    wanted: np.ndarray = (1 + 0.5 * square_wave).astype(dtype)

    def step(temperature: Any, power: Any) -> tuple[Any, Any]:
        temperature += 0.05 * (power - jnp.tanh(temperature) - 0.1 * temperature)
        return temperature, temperature

    def cost(powers: Any) -> Any:
        _, temperatures = jax.lax.scan(step, jnp.ones((), dtype), powers)
        return jnp.sum((temperatures - wanted) ** 2) + 0.01 * powers @ powers

    return cost, np.zeros(400)


def problems() -> Iterator[Smooth]:
    jax.config.update("jax_enable_x64", True)
    for name, make in ("Poisson regression", _regression), ("heating", _heating):
        for dtype in np.float64, np.float32:
            cost, start = make(dtype)
            compiled = jax.jit(jax.value_and_grad(cost))

            def function(x: np.ndarray, f: Any = compiled, dtype: type = dtype) -> Any:
                return f(x.astype(dtype))

            function(start)  # so that no timing includes the compilation
            yield Smooth(f"{name}, {dtype.__name__}", function, start)
