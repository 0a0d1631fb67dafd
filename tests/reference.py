"""Algorithm 1, plainly and slowly, in mpmath. No exponent overflows there."""

import math

import numpy as np
from mpmath import expm1, log, mp, mpf

from cqdds._core.base import State, Stream
from cqdds._problem import seeding

mp.dps = 40


def delta(r, k):
    s = 2 * mpf(k) * mpf(r)
    return expm1(s) - 5 * expm1(-s) + 2 * s


def solve(value, k):
    value = mpf(value)
    s = log(1 + value) if value >= 0 else -log(1 - value / 5)
    for _ in range(100):
        up, down = expm1(s), expm1(-s)
        step = (up - 5 * down + 2 * s - value) / (up + 5 * down + 8)
        s -= step
        if abs(step) <= abs(s) * 1e-25:
            return s / 2 / k
    raise AssertionError("Newton's method did not converge")


def chebyshev(degree, c):
    """By doubling, in floats: the map is chaotic, so the rounding has to match."""

    def pair(n):
        if n == 1:
            return c, 2 * c * c - 1
        low, high = pair(n // 2)
        middle = 2 * low * high - c
        return (middle, 2 * high * high - 1) if n % 2 else (2 * low * low - 1, middle)

    return pair(degree)[0]


# The usual chaotic maps, as the literature writes them.
MAPS = {
    "logistic": lambda c: 4 * c * (1 - c),
    "tent": lambda c: c / 0.7 if c < 0.7 else 10 / 3 * (1 - c),
    "sine": lambda c: math.sin(math.pi * c),
    "circle": lambda c: (c + 0.2 - 0.5 / (2 * math.pi) * math.sin(2 * math.pi * c)) % 1,
    "gauss": lambda c: 1 / c % 1,
    "iterative": lambda c: math.sin(0.7 * math.pi / c),
    "piecewise": lambda c: (
        c / 0.4
        if c < 0.4
        else (c - 0.4) / 0.1
        if c < 0.5
        else (0.6 - c) / 0.1
        if c < 0.6
        else (1 - c) / 0.4
    ),
    "singer": lambda c: (
        1.07 * (7.86 * c - 23.31 * c**2 + 28.75 * c**3 - 13.302875 * c**4)
    ),
    "sinusoidal": lambda c: 2.3 * c**2 * math.sin(math.pi * c),
}


def stream_for(seed, dim):
    return Stream(State(seeding.words(seed), False), "", 0, dim)


def points_of_algorithm_1(f, bounds, settings, iterations, seed):
    """Yield every point that is evaluated, from the same draws as the compiled loop."""
    low, high = np.transpose(bounds)
    dim, agents, k = len(low), settings.agents, settings.k
    movers = agents if settings.movers == "all" else settings.movers
    stream = stream_for(seed, dim)

    def uniform():
        return stream.draw(1)[0]

    radius, angle = stream.draw(2)
    normal = math.sqrt(-2 * math.log(1 - radius)) * math.cos(2 * math.pi * angle)
    is_walk = settings.update == "random-walk"
    theta = settings.theta
    if theta is None:
        theta = 1 if is_walk else 1e-3 * 0.5 * normal
    c = uniform()

    def chaotic(t):
        nonlocal c
        c = chebyshev(t, c)
        while not 0 < abs(c) < 1:
            c = uniform()
        return abs(c)

    if settings.weights == "sorted":
        taper = sorted(
            chaotic(t) for t in range(3, iterations + 1) for _ in range(movers)
        )

    def start():
        u = np.array(stream.draw(dim))
        return u.clip(low, high) if settings.start == "unit" else low + u * (high - low)

    first, second = [start() for _ in range(agents)], [start() for _ in range(agents)]
    yield from first + second
    best = min(first + second, key=f)
    older = [[delta(r, k) for r in x] for x in first]
    newer = [[delta(r, k) for r in x] for x in second]
    order = list(range(agents))

    def updated(p, q, alpha):
        gradient = p - q
        if p > 2 * q:
            return (
                p - theta * gradient * alpha
                if gradient > 0
                else p + theta * gradient * alpha
            )
        if p < q / 2:
            return (
                p - theta * gradient * alpha
                if gradient < 0
                else p + theta * gradient * alpha
            )
        return p if settings.in_band == "hold" else mpf(0)

    def walked(p, q, u, alpha):
        if settings.in_band == "zero" and q / 2 <= p <= 2 * q:
            return mpf(0)
        return p * mpf(2) ** (theta * alpha * (2 * u - 1))

    for t in range(3, iterations + 1):
        alpha = (1 - settings.nu) * (iterations - t) / iterations + settings.nu
        batch = []
        for turn in range(movers):
            agent = turn
            if movers == 1 < agents:
                agent = int(uniform() * agents)
            elif movers < agents:
                other = turn + int(uniform() * (agents - turn))
                order[turn], order[other] = order[other], order[turn]
                agent = order[turn]
            if settings.weights == "sorted":
                rho = taper.pop()
            elif callable(settings.weights):
                c = settings.weights(c)
                rho = abs(c)
            else:
                rho = uniform() if settings.weights == "uniform" else chaotic(t)
            pairs = list(zip(newer[agent], older[agent], strict=True))
            older[agent] = newer[agent]
            if is_walk:
                draws = zip(pairs, stream.draw(dim), strict=True)
                newer[agent] = [walked(*pq, u, alpha) for pq, u in draws]
            else:
                newer[agent] = [updated(*pq, alpha) for pq in pairs]
            r = np.array([float(solve(value, k)) for value in newer[agent]])
            batch.append((rho * r + (1 - rho) * best).clip(low, high))
        yield from batch
        best = min([best, *batch], key=f)
