"""The baselines in plain NumPy, with their own random numbers.

Each is a generator that yields a population and is sent its costs. It takes the box
[low, high] of each variable, the number of variables, the budget and a Generator.
"""

import numpy as np


def others(rng, limits, excluded):
    """An index below each limit, which differs from those in each row of `excluded`."""
    chosen = rng.integers(limits, size=len(excluded[0]))
    while (clash := (chosen == np.array(excluded)).any(axis=0)).any():
        chosen[clash] = rng.integers(limits, size=clash.sum())
    return chosen


def crossed(rng, x, v, rates):
    size, dim = x.shape
    mask = rng.random(x.shape) < np.reshape(rates, (-1, 1))
    mask[np.arange(size), rng.integers(dim, size=size)] = True
    return np.where(mask, v, x)


def de(low, high, dim, budget, rng):
    size = 10 * dim
    x = rng.uniform(low, high, (size, dim))
    f = yield x
    while True:
        picks = [np.arange(size)]
        for _ in range(3):
            picks.append(others(rng, size, picks))
        u = crossed(rng, x, x[picks[1]] + 0.5 * (x[picks[2]] - x[picks[3]]), 0.9)
        u = np.where((u < low) | (u > high), rng.uniform(low, high, u.shape), u)
        g = yield u
        x, f = np.where((g <= f)[:, None], u, x), np.minimum(f, g)


def lshade(low, high, dim, budget, rng, is_jso=False):
    first = round(25 * np.sqrt(dim) * np.log(dim)) if is_jso else 18 * dim
    slots, archive_rate = (5, 1.0) if is_jso else (6, 2.6)
    memory = np.tile([0.3, 0.8] if is_jso else [0.5, 0.5], (slots, 1))
    x = rng.uniform(low, high, (first, dim))
    f = yield x
    archive, spent, slot = x[:0], first, 0
    while True:
        t = spent / budget
        size = round(first - (first - 4) * t) if spent > first else first
        kept, own = np.argsort(f)[:size], np.arange(size)
        x, f = x[kept], f[kept]
        archive = rng.permutation(archive)[: round(archive_rate * size)]
        if is_jso:
            memory[-1] = 0.9
        mean_factor, mean_rate = memory[rng.integers(slots, size=size)].T
        rate = np.where(mean_rate < 0, 0, rng.normal(mean_rate, 0.1).clip(0, 1))
        factor = np.zeros(size)
        while (redo := factor <= 0).any():
            factor[redo] = mean_factor[redo] + 0.1 * rng.standard_cauchy(redo.sum())
        factor = weight = np.minimum(factor, 0.7 if is_jso and t < 0.6 else 1)
        elites = max(2, round(size * (0.25 - 0.125 * t if is_jso else 0.11)))
        elite = rng.integers(elites, size=size)
        if is_jso:
            rate = np.maximum(rate, 0.7 if t < 0.25 else 0.6 if t < 0.5 else 0)
            weight = factor * (0.7 if t < 0.2 else 0.8 if t < 0.4 else 1.2)
            elite = others(rng, elites, [own]) if t < 0.5 else elite
        pool = np.vstack([x, archive])
        a = others(rng, size, [own])
        b = others(rng, len(pool), [own, a])
        v = x + weight[:, None] * (x[elite] - x) + factor[:, None] * (x[a] - pool[b])
        v = np.where(v < low, (x + low) / 2, np.where(v > high, (x + high) / 2, v))
        u = crossed(rng, x, v, rate)
        g = yield u
        spent += size
        if (won := g < f).any():
            w = (f - g)[won]
            means = [
                w @ p[won] ** 2 / (w @ p[won]) if p[won].any() else -1
                for p in (factor, rate)
            ]
            memory[slot] = (memory[slot] + means) / 2 if is_jso else means
            slot = (slot + 1) % slots
            archive = np.vstack([archive, x[won]])
        x, f = np.where((g <= f)[:, None], u, x), np.minimum(f, g)


def jso(low, high, dim, budget, rng):
    return lshade(low, high, dim, budget, rng, is_jso=True)


def gwo(low, high, dim, budget, rng):
    x = rng.uniform(low, high, (30, dim))
    leaders, costs = x[:0], []
    for iteration in range(1, budget):
        costs = np.append(costs, (yield x))
        best = np.argsort(costs)[:3]
        leaders, costs = np.vstack([leaders, x])[best], costs[best]
        a, prey = 2 - 2 * iteration * 30 / budget, leaders[:, None]
        r1, r2 = rng.random((2, 3, 30, dim))
        x = (prey - a * (2 * r1 - 1) * abs(2 * r2 * prey - x)).mean(0).clip(low, high)


def cmaes(mean, sigma, rng):
    """One run of the tutorial's algorithm, by eigendecomposition and without bounds."""
    n = len(mean)
    size = 4 + int(3 * np.log(n))
    w = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    mu_eff, mu_neg = (w[s].sum() ** 2 / (w[s] ** 2).sum() for s in (w > 0, w < 0))
    cs, cc = (mu_eff + 2) / (n + mu_eff + 5), (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    ds = 1 + 2 * max(0, np.sqrt((mu_eff - 1) / (n + 1)) - 1) + cs
    c1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    cmu = min(1 - c1, 2 * (mu_eff + 1 / mu_eff - 1.75) / ((n + 2) ** 2 + mu_eff))
    alpha = min(1 + c1 / cmu, 1 + 2 * mu_neg / (mu_eff + 2), (1 - c1 - cmu) / (n * cmu))
    w = np.where(w > 0, w / w[w > 0].sum(), -alpha * w / w[w < 0].sum())
    chi = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    cov, ps, pc = np.eye(n), np.zeros(n), np.zeros(n)
    for generation in range(1, 10**9):
        values, vectors = np.linalg.eigh(cov)
        z = rng.standard_normal((size, n))
        y = z @ (vectors * np.sqrt(values)) @ vectors.T
        order = np.argsort((yield mean + sigma * y))
        z, y = z[order], y[order]
        step = w.clip(0) @ y
        mean = mean + sigma * step
        ps = (1 - cs) * ps + np.sqrt(cs * (2 - cs) * mu_eff) * (w.clip(0) @ z)
        length = np.linalg.norm(ps) / chi
        h = length / np.sqrt(1 - (1 - cs) ** (2 * generation)) < 1.4 + 2 / (n + 1)
        pc = (1 - cc) * pc + h * np.sqrt(cc * (2 - cc) * mu_eff) * step
        scaled = np.where(w > 0, w, w * n / (z**2).sum(axis=1))
        decay = 1 + c1 * (1 - h) * cc * (2 - cc) - c1 - cmu * w.sum()
        cov = decay * cov + c1 * np.outer(pc, pc) + cmu * (y.T * scaled) @ y
        sigma *= np.exp(cs / ds * (length - 1))


def costs_of(search, function, budget):
    """The first `budget` costs of a run. The function takes points as columns."""
    costs, points = [], next(search)
    while True:
        batch = function(points.T)
        costs.extend(batch)
        if len(costs) >= budget:
            return np.array(costs[:budget])
        points = search.send(batch)
