from dataclasses import replace

import numpy as np
import pytest
from helpers import BOX, Recorder, bowl
from reference import stream_for

import cqdds
from cqdds._core.paper import _walk_pool
from cqdds._methods.catalogue import METHODS
from cqdds._paper import experiment

LOW, HIGH = np.transpose(BOX)
WIDTH = HIGH - LOW
T = 12


class Plain:
    """The rivals as their descriptions read, fed the compiled ones' draws."""

    def __init__(self, agents):
        self.stream, self.seen, self.agents = stream_for(4, 3), [], agents
        self.x = np.array([self.evaluate(LOW + self.u() * WIDTH) for _ in range(agents)])
        self.memory = self.x.copy()

    def u(self, *shape):
        return np.reshape(self.stream.draw(int(np.prod(shape or 3))), shape or 3)

    def evaluate(self, x):
        self.seen.append(x.clip(LOW, HIGH))
        return self.seen[-1]

    def evaluate_all(self):
        self.x = np.array([self.evaluate(x) for x in self.x])

    def evaluate_one(self, i, x):
        self.x[i] = self.evaluate(x)
        self.memory[i] = min(self.memory[i], self.x[i], key=bowl)

    @property
    def g(self):
        return min(self.seen, key=bowl)

    def sca(self):
        for t in range(2, T + 1):
            for x in self.x:
                angle, reach = self.u(2, 3)
                x += (
                    2
                    * (1 - t / T)
                    * np.cos(2 * np.pi * angle)
                    * abs(2 * reach * self.g - x)
                )
            self.evaluate_all()

    def woa(self):
        for tau in np.arange(T - 1) / T:
            for x in self.x:
                u = self.u(4)
                a, c, turns = (
                    2 * (1 - tau) * (2 * u[0] - 1),
                    2 * u[1],
                    1 - (2 + tau) * u[2],
                )
                if u[3] >= 0.5:
                    x[:] = self.g + np.exp(turns) * np.cos(2 * np.pi * turns) * abs(
                        self.g - x
                    )
                else:
                    y = (
                        self.g
                        if abs(a) < 1
                        else self.x[(self.u() * self.agents).astype(int), range(3)]
                    )
                    x[:] = y - a * abs(c * y - x)
            self.evaluate_all()

    def fa(self):
        for t in range(1, T):
            alpha = 0.5 * (1e-4 / 0.9) ** (t / T)
            y = np.array(sorted(self.x, key=bowl))
            self.x = y.copy()
            for i, x in enumerate(self.x):
                for k in (k for k in range(i) if bowl(y[k]) < bowl(y[i])):
                    beta = 0.2 + 0.8 * np.exp(-np.sum((x - self.x[k]) ** 2))
                    x += beta * (y[k] - x) + alpha * (self.u() - 0.5) * WIDTH
            self.evaluate_all()

    def dfa(self):
        steps = np.array([LOW + self.u() * WIDTH for _ in range(self.agents)])
        for tau in np.arange(1, T) / T:
            radius, w, q = (
                WIDTH * (0.25 + 2 * tau),
                0.9 - 0.5 * tau,
                max(0, 0.1 - 0.2 * tau),
            )
            k = 2 * self.u(4) * [q, q, q, 1]
            enemy = max((x for x in self.seen if (abs(x) < 5).all()), key=bowl)
            for x, v in zip(self.x, steps, strict=True):
                near = ((abs(self.x - x) <= radius) & (self.x != x)).all(axis=1)
                s, a, c = 0, v, 0
                if near.sum() >= 2:
                    s, a, c = (
                        (x - self.x[near]).sum(0),
                        steps[near].mean(0),
                        self.x[near].mean(0) - x,
                    )
                fear = (enemy + x) * (abs(enemy - x) <= radius).all()
                if (abs(self.g - x) <= radius).all():
                    v[:] = (
                        w * v
                        + k[0] * s
                        + k[1] * a
                        + k[2] * c
                        + k[3] * (self.g - x)
                        + q * fear
                    )
                elif near.sum() >= 2:
                    v[:] = w * v + (self.u(3, 3) * [s, a, c]).sum(0)
                else:
                    size, angle = self.u(2, 2, 3)
                    z = np.sqrt(-2 * np.log(1 - size)) * np.cos(2 * np.pi * angle)
                    x += x * 0.01 * 0.6965745025576967 * z[0] / abs(z[1]) ** (2 / 3)
                    v[:] = 0
                v[:] = v.clip(-WIDTH / 10, WIDTH / 10)
                x[:] = (x + v).clip(LOW, HIGH)
            self.evaluate_all()

    def alo(self):
        antlions = sorted(self.x, key=bowl)
        costs = [bowl(x) for x in antlions]
        wheel = np.cumsum(1 / np.array(costs))
        for t in range(2, T + 1):
            m = sum(t / T > edge for edge in (0.1, 0.5, 0.75, 0.9, 0.95))
            shrink = 1 + 10 ** (m + 1) * t / T if m else 1
            elite, ants = self.g, []
            for _ in range(self.agents):
                chosen = antlions[np.argmax(wheel > self.u(1) * wheel[-1])]
                walks = [self.walk(y, t, shrink) for y in (chosen, elite)]
                ants.append(self.evaluate(np.mean(walks, axis=0)))
            order = np.argsort(costs + [bowl(x) for x in ants], kind="stable")
            antlions = [self.g, *np.array(antlions + ants)[order[1 : self.agents]]]

    def walk(self, centre, t, shrink):
        u, heights = self.u(5), _walk_pool(T)[t - 1].astype(float)
        z, signs = heights[(u[:3] * len(heights)).astype(int)], np.sign(0.5 - u[3:])
        return centre + ((1 - z) * signs[0] * LOW + z * signs[1] * HIGH) / shrink

    def qpso(self):
        for t in range(1, T + 1):
            mean = self.memory.mean(axis=0)
            for i, x in enumerate(self.x):
                phi, u, coin = self.u(3, 3)
                jump = (
                    (1 - t / T / 2)
                    * abs(mean - x)
                    * np.log(1 / (1 - u))
                    * np.sign(coin - 0.5)
                )
                self.evaluate_one(i, phi * self.memory[i] + (1 - phi) * self.g + jump)

    def pso_damped(self):
        velocities = np.zeros_like(self.x)
        for w in 0.95 ** np.arange(T):
            for i, (x, v) in enumerate(zip(self.x, velocities, strict=True)):
                pulls = 2 * self.u(2, 3) * [self.memory[i] - x, self.g - x]
                v[:] = (w * v + pulls.sum(axis=0)).clip(-WIDTH / 10, WIDTH / 10)
                moved = x + v
                v[abs(moved) > 5] *= -1
                self.evaluate_one(i, moved)


@pytest.mark.parametrize("name", ["sca", "woa", "fa", "dfa", "alo", "qpso", "pso-damped"])
def test_each_point_matches_the_description(name):
    check_each_point(name, 6)


@pytest.mark.parametrize("name", ["fa", "dfa"])
def test_so_does_a_swarm_that_is_handled_in_several_groups(name):
    check_each_point(name, 37)


def check_each_point(name, agents):
    plain, recorder = Plain(agents), Recorder()
    getattr(plain, name.replace("-", "_"))()
    cqdds.minimize(
        recorder, BOX, method=replace(METHODS[name], agents=agents), maxiter=T, rng=4
    )
    np.testing.assert_allclose(recorder.points, plain.seen, atol=1e-9)


def test_the_ant_lions_pool_holds_fair_walks_scaled_to_the_unit_interval():
    walks = _walk_pool(200)
    steps = np.diff(walks, axis=0)
    np.testing.assert_allclose(abs(steps) / abs(steps[0]), 1, rtol=1e-4)
    assert (set(walks.min(axis=0)), set(walks.max(axis=0))) == ({0}, {1})
    assert abs(np.sign(steps).mean()) < 0.005


@pytest.mark.parametrize("name", [*experiment.METHODS[1:], "random"])
def test_evaluations_under_each_protocol(name):
    rounds = 20 if "pso" in name else 19
    for movers, moved in (("all", 50), (1, 1)):
        result = cqdds.minimize(
            bowl, BOX, method=replace(METHODS[name], movers=movers), maxiter=20
        )
        assert (result.nfev, result.nit, result.method) == (50 + rounds * moved, 20, name)


def agreements(name, functions, trials):
    for function in functions:
        settings = cqdds.paper_settings(name)
        costs = [
            cqdds.minimize(function, method=settings, rng=s).fun for s in range(trials)
        ]
        yield experiment.agrees(
            function.name, name, np.mean(costs), np.std(costs, ddof=1), trials
        )


@pytest.mark.parametrize("name", ["woa", "qpso", "pso-damped", "pso"])
def test_one_agent_columns_agree_with_the_paper(name):
    assert sum(agreements(name, cqdds.benchmarks.suite("paper"), 30)) >= 19


@pytest.mark.parametrize("name", ["sca", "dfa", "alo", "fa"])
def test_whole_population_columns_agree_on_a_sample(name):
    """`cqdds reproduce` does all 23 functions; that is too slow for here."""
    functions = [cqdds.benchmarks.get(f) for f in ("F1", "F4", "F11", "F23")]
    assert sum(agreements(name, functions, 4)) >= 3


def test_agreement_can_fail():
    assert not experiment.agrees("F1", "pso", 2627, 500, 30)


def test_one_huge_cost_does_not_make_a_mean_agree():
    costs = np.array([14.0] * 29 + [9000])
    figures = costs.mean(), costs.std(ddof=1), 30
    assert experiment.agrees("F12", "cqdds", *figures)
    assert not experiment.agrees("F12", "cqdds", *figures, best=costs.min())
