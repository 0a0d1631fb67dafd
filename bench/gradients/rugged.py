"""Atomic clusters, mixtures and variational circuits. Each returns (f, gradient)."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from bench.gradients.smooth import Joint


class Rugged(NamedTuple):
    name: str
    function: Joint
    bounds: np.ndarray
    least: float  # the least cost known
    budget: int  # in calls
    # L-BFGS-B's first step in a box can push atoms onto one corner, where it stops. So
    # the peers get a cluster's bounds only to draw their starts.
    is_cluster: bool = False


def _cluster(atoms: int, steepness: float | None) -> tuple[Joint, np.ndarray]:
    """The Morse potential of this steepness, or Lennard-Jones's if there is none."""
    far = np.diag(np.full(atoms, 1e20))

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        places = x.reshape(atoms, 3)
        gaps = places[:, None] - places
        squares = np.einsum("ijk,ijk->ij", gaps, gaps) + far + 1e-12
        if steepness is None:
            sixth = 1 / (squares * squares * squares)
            energies, pulls = 4 * sixth * (sixth - 1), 24 * sixth * (1 - 2 * sixth)
        else:
            distances = np.sqrt(squares)
            decay = np.exp(steepness * (1 - distances))
            energies = decay * (decay - 2)
            pulls = 2 * steepness * decay * (1 - decay) * distances
        return energies.sum() / 2, np.einsum("ij,ijk->ik", pulls / squares, gaps).ravel()

    reach = 0.8 * atoms ** (1 / 3)
    return function, np.tile([-reach, reach], (3 * atoms, 1))


def _mixture(parts: int, seed: int) -> tuple[Joint, np.ndarray]:
    """The negative log-likelihood of Gaussians, in means, log-widths and log-weights."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(parts, 200, p=rng.dirichlet(np.full(parts, 3.0)))
    data = rng.normal(
        rng.uniform(-8, 8, parts)[labels], 10 ** rng.uniform(-0.6, 0.1, parts)[labels]
    )

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        means, widths, weights = np.exp(np.append(x, 0)).reshape(3, parts, 1)
        weights = weights / weights.sum()
        z = (data - np.log(means)) / widths
        densities = np.exp(-0.5 * z * z) * (weights / widths) + 1e-100
        total = densities.sum(axis=0)
        shares = densities / total
        slopes = [-shares * z / widths, shares * (1 - z * z), weights - shares]
        return -np.log(total).sum(), np.sum(slopes, axis=2).ravel()[:-1]

    bounds = [(data.min(), data.max())] * parts + [(-1.6, 1.5)] * parts
    return function, np.array(bounds + [(-3, 3)] * (parts - 1))


def _qaoa(qubits: int, layers: int, seed: int) -> tuple[Joint, np.ndarray]:
    """Minus the expected cut of a weighted graph, with the adjoint method's gradient."""
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.uniform(0.5, 1.5, (qubits, qubits)), 1)
    edges *= rng.random(edges.shape) < 0.6
    spins = 1 - 2 * (np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1)
    cuts = (edges.sum() - np.einsum("si,ij,sj->s", spins, edges, spins)) / 2
    # The mixer is diagonal in the Hadamard basis, so each half layer changes basis.
    hadamard = reduce(np.kron, [np.array([[1, 1], [1, -1]]) / 2**0.5] * qubits) + 0j
    generators = np.tile([cuts, spins.sum(axis=1)], (layers, 1))

    def function(angles: np.ndarray) -> tuple[float, np.ndarray]:
        phases = np.exp(-1j * angles[:, None] * generators)
        state, states, duals = hadamard[0], [], []
        for phase in phases:
            states.append(phase * state)
            state = hadamard @ states[-1]
        dual = -cuts * state
        cost = np.vdot(state, dual).real
        for phase in phases[::-1]:
            duals.append(hadamard @ dual)
            dual = phase.conj() * duals[-1]
        products = np.conj(duals[::-1]) * generators * states
        return cost, 2 * products.sum(axis=1).imag

    return function, np.tile([(-np.pi, np.pi), (-np.pi / 4, np.pi / 4)], (layers, 1))


# The clusters' least energies are those of the Cambridge Cluster Database. The others are
# the least that any method has found in long runs.
def problems(tuning: bool) -> Iterator[Rugged]:
    if tuning:
        yield Rugged("Lennard-Jones, 13", *_cluster(13, None), -44.326801, 2000, True)
        yield Rugged("Lennard-Jones, 19", *_cluster(19, None), -72.659782, 5000, True)
        yield Rugged("mixture of 5", *_mixture(5, 1), 176.92616, 2000)
        yield Rugged("mixture of 7", *_mixture(7, 2), 310.3378, 4000)
        yield Rugged("QAOA, depth 3", *_qaoa(5, 3, 1), -4.57141, 2000)
        yield Rugged("QAOA, depth 4", *_qaoa(6, 4, 2), -6.32794, 4000)
    else:
        yield Rugged("Lennard-Jones, 15", *_cluster(15, None), -52.322627, 3000, True)
        yield Rugged("Lennard-Jones, 26", *_cluster(26, None), -108.315616, 10_000, True)
        yield Rugged("Morse, 13", *_cluster(13, 6.0), -42.439863, 3000, True)
        yield Rugged("mixture of 6", *_mixture(6, 3), 195.71296, 3000)
        yield Rugged("mixture of 8", *_mixture(8, 4), 300.79028, 5000)
        yield Rugged("QAOA, depth 2", *_qaoa(6, 2, 3), -5.94887, 1000)
        yield Rugged("QAOA, depth 5", *_qaoa(5, 5, 4), -6.62882, 5000)
