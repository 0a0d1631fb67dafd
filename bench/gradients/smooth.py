"""Large smooth costs with one minimum. Each returns (f, gradient)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal, special

Joint = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Smooth(NamedTuple):
    name: str
    function: Joint
    x0: np.ndarray
    bounds: np.ndarray | None = None


def _denoising(n: int, rng: np.random.Generator) -> Smooth:
    """Smoothed total variation of a noisy staircase."""
    seen = np.repeat(rng.normal(0, 2, n // 50), 50) + rng.normal(0, 0.5, n)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = np.sqrt(np.diff(x) ** 2 + 0.01)
        pulls = np.diff(np.diff(x) / lengths, prepend=0, append=0)
        return 0.5 * np.sum((x - seen) ** 2) + lengths.sum(), x - seen - pulls

    return Smooth("denoising", function, seen)


def _logistic(n: int, rng: np.random.Generator) -> Smooth:
    """Ridge-regularised logistic regression, whose features have unequal scales."""
    features = rng.normal(size=(600, n)) * 10 ** rng.uniform(-1, 0.5, n)
    labels = np.sign(features @ rng.normal(size=n) + 5 * rng.normal(size=600))
    signed = features * labels[:, None]

    def function(w: np.ndarray) -> tuple[float, np.ndarray]:
        margins = signed @ w
        cost = np.logaddexp(0, -margins).sum() + 0.5 * w @ w
        return cost, w - special.expit(-margins) @ signed

    return Smooth("logistic regression", function, np.zeros(n))


def _obstacle(n: int, rng: np.random.Generator) -> Smooth:
    """A loaded membrane that lies on an obstacle, so that many bounds are active."""
    side = round(n**0.5)
    t = np.linspace(0, 1, side + 2)[1:-1]
    floor = np.outer(np.sin(3.2 * t), np.sin(3.3 * t)).ravel() ** 3
    load = 3 / side**2

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        u = np.pad(x.reshape(side, side), 1)
        near = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        force = 4 * x - near.ravel()
        return 0.5 * x @ force + load * x.sum(), force + load

    bounds = np.column_stack([floor, np.full(side**2, 5.0)])
    return Smooth("obstacle", function, np.maximum(floor, 1.0), bounds)


def _rosenbrock(n: int, rng: np.random.Generator) -> Smooth:
    """The extended function, from a perturbed start. Its least cost is zero."""

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        a, bend = x[::2], x[1::2] - x[::2] ** 2
        slopes = np.column_stack([2 * (a - 1) - 400 * a * bend, 200 * bend])
        return 100 * bend @ bend + np.sum((a - 1) ** 2), slopes.ravel()

    start = np.tile([-1.2, 1], n // 2) + rng.normal(0, 0.1, n)
    return Smooth("Rosenbrock", function, start)


def _control(n: int, rng: np.random.Generator) -> Smooth:
    """Swinging a pendulum up with a bounded torque. The gradient is the adjoint's."""
    dt = 5 / n

    def function(u: np.ndarray) -> tuple[float, np.ndarray]:
        angle = speed = 0.0
        angles = []
        for torque in u.tolist():
            angles.append(angle)
            speed += dt * (torque - np.sin(angle) - 0.1 * speed)
            angle += dt * speed
        misses = np.array(angles) - np.pi
        cost = dt * (0.1 * u @ u + misses @ misses) + 10 * (angle - np.pi) ** 2 + speed**2
        by_angle, by_speed, slopes = 20 * (angle - np.pi), 2 * speed, []
        for earlier in reversed(angles):
            by_speed += dt * by_angle
            slopes.append(dt * by_speed)
            by_angle += dt * (2 * (earlier - np.pi) - np.cos(earlier) * by_speed)
            by_speed *= 1 - 0.1 * dt
        return cost, 0.2 * dt * u + slopes[::-1]

    return Smooth("optimal control", function, np.zeros(n), np.tile([-3.0, 3], (n, 1)))


def _deblurring(n: int, rng: np.random.Generator) -> Smooth:
    """A non-negative signal from blurred Poisson counts."""
    kernel = signal.windows.gaussian(15, 2.0)
    truth = 50 * rng.exponential(size=n) * (rng.random(n) < 0.2)
    counts = rng.poisson(np.convolve(truth, kernel, "same") + 5)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        means = np.convolve(x, kernel, "same") + 5
        cost = special.kl_div(counts, means).sum() + 5e-4 * x @ x
        return cost, np.convolve(1 - counts / means, kernel, "same") + 1e-3 * x

    return Smooth("deblurring", function, np.full(n, 10.0), np.tile([0, np.inf], (n, 1)))


def _completion(n: int, rng: np.random.Generator) -> Smooth:
    """A matrix of rank 4 from a part of its entries. Its factors can be rotated."""
    side = n // 8
    full = rng.normal(size=(side, 4)) @ rng.normal(size=(4, side))
    is_seen = rng.random(full.shape) < min(0.6, 30 / side)
    full += rng.normal(0, 0.3, full.shape)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        left, right = x.reshape(2, side, 4)
        errors = is_seen * (left @ right.T - full)
        slopes = np.concatenate([errors @ right, errors.T @ left]).ravel()
        return 0.5 * (np.sum(errors**2) + x @ x), slopes + x

    return Smooth("matrix completion", function, rng.normal(0, 0.3, n))


def _softmax(n: int, rng: np.random.Generator) -> Smooth:
    """Multinomial regression of ten classes, with correlated features."""
    features = rng.normal(size=(500, n // 10)).cumsum(axis=1) / (n // 10) ** 0.5
    scores = features @ rng.normal(size=(n // 10, 10))
    classes = np.eye(10)[(scores + rng.gumbel(size=scores.shape)).argmax(axis=1)]

    def function(w: np.ndarray) -> tuple[float, np.ndarray]:
        logs = special.log_softmax(features @ w.reshape(-1, 10), axis=1)
        slopes = features.T @ (np.exp(logs) - classes)
        return 0.5 * w @ w - np.sum(classes * logs), slopes.ravel() + w

    return Smooth("softmax regression", function, np.zeros(n))


def _lattice(n: int, rng: np.random.Generator) -> Smooth:
    """A chain of anharmonic springs of unequal stiffness, on an elastic bed."""
    stiffness, forces = 10 ** rng.uniform(0, 2, n - 1), rng.normal(size=n)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        d = np.diff(x)
        cost = stiffness @ (d**2 / 2 + d**4) + 0.05 * x @ x - forces @ x
        tensions = stiffness * (d + 4 * d**3)
        return cost, 0.1 * x - forces - np.diff(tensions, prepend=0, append=0)

    return Smooth("springs", function, rng.normal(0, 1, n))


_TUNING = {
    _denoising: (500, 10_000),
    _logistic: (200, 1000),
    _obstacle: (400, 4900),
    _rosenbrock: (1000,),
}
_REPORTED = {
    _control: (200,),
    _deblurring: (500, 10_000),
    _completion: (400, 2000),
    _softmax: (200, 2000),
    _lattice: (1000, 10_000),
}


def problems(tuning: bool) -> Iterator[Smooth]:
    for make, sizes in (_TUNING if tuning else _REPORTED).items():
        for n in sizes:
            yield make(n, np.random.default_rng(n))
