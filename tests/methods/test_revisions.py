"""A method's points and search state change only along with its revision."""

import hashlib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from helpers import BOX
from stored_runs import Noisy, circle, limits, ripple

import cqdds
from cqdds._methods.catalogue import METHODS
from cqdds._storage import archive

RUNS = {name: {"method": name} for name in METHODS} | {
    "adaptive": {"maxfev": 6000},
    "loose": {"bounds": [(0, 1e6), (None, None), (-1e20, 1e20)]},
    "constrained": {"constraints": limits()},
    "equality": {"constraints": circle()},
    "residuals": {"bounds": (-5, 5), "x0": [1, 2, 3]},
    "pursuit": {"bounds": (-5, 5), "x0": [0.1, 0.1, 0]},
    "no budget": {"maxfev": None},
    "local": {"method": "local"},
    "many variables": {"bounds": [(-5, 5)] * 120, "maxfev": 20_000},
    "integers": {"integrality": [1, 0, 1]},
    "noisy": {"noisy": True},
    "batch": {"batch": 16},
    "asynchronous": {"asynchronous": True},
    "small budget": {"maxfev": 150},
    "surrogate": {"method": "surrogate", "maxfev": 150, "categorical": [0, 0, 1]},
    "surrogate with an equality": {
        "method": "surrogate",
        "maxfev": 60,
        "batch": 3,
        "constraints": circle(),
    },
}
# A digest that has to change needs a higher `_REVISION`, unless that is unreleased.
PINNED = {
    "adaptive": (5, "27c25e42e0662d7a"),
    "cqdds": (1, "642ed74e357ade51"),
    "qdds": (1, "4394a63e97c845c2"),
    "sca": (1, "f42a448a436d30f9"),
    "dfa": (1, "8dbfdc6cb8a168c1"),
    "alo": (1, "da0509452a97e6f0"),
    "woa": (1, "2ee4b26ab0d0d1c1"),
    "fa": (1, "670ec7abc6e158c1"),
    "qpso": (1, "8baa7a2661b0a9d6"),
    "pso-damped": (1, "c648284ccb093b99"),
    "pso": (1, "5937403e6599ecc8"),
    "random": (1, "ca880fe4612f1500"),
    "de": (1, "5d8fb9ac2877e49b"),
    "lshade": (1, "ec093c326fb203b3"),
    "jso": (1, "bbea158789b2024a"),
    "cmaes": (1, "8b9bf9adb6428bac"),
    "gwo": (1, "368044e5e735e342"),
    "small budget": (5, "7bdc441a49d3e831"),
    "surrogate": (5, "0c028337a9a82f0c"),
    "surrogate with an equality": (5, "0d18a6d95a960fe3"),
    "loose": (5, "d7276a04289cc8ff"),
    "constrained": (5, "bf963bbdbf963d37"),
    "equality": (5, "ffa07ade08e0a395"),
    "residuals": (5, "6210b7480c5267ce"),
    "pursuit": (5, "08f5bc51b7ae1ce9"),
    "no budget": (5, "3ab8b3a622bcf57a"),
    "local": (5, "b9e54130ab877d86"),
    "many variables": (5, "02b43ce8ec2e1064"),
    "integers": (5, "ebf4f3105fe9d8e0"),
    "noisy": (5, "dc085fb2889d5071"),
    "batch": (5, "8e607c8f99904175"),
    "asynchronous": (5, "1e4a0e2e3e88b147"),
}


TIMES = np.arange(40) / 10
RESIDUALS = {
    "residuals": lambda x: [ripple(x), *(x[1:] - x[0] * x[0])],
    # Plain arithmetic, so that its bits are the same everywhere.
    "pursuit": lambda x: (
        x[0] / (1 + 40 * (TIMES - x[1]) ** 2) + x[2] - (abs(TIMES - 3) < 0.3)
    ),
}


def revision_of(name):
    return METHODS.get(name, METHODS["adaptive"])._REVISION


def digest_of(name):
    points = []
    cost = Noisy(ripple) if name == "noisy" else RESIDUALS.get(name, ripple)

    def objective(x):
        points.append(x.astype("<f8").tobytes())
        return cost(x)

    solve = cqdds.least_squares if name in RESIDUALS else cqdds.minimize
    with TemporaryDirectory() as folder:
        path = Path(folder) / "run"
        options = {"bounds": BOX, "maxfev": 1500, "rng": 1} | RUNS[name]
        solve(objective, checkpoint=path, **options)
        _, arrays = archive.read(path)
    digest = hashlib.sha256(b"".join(points))
    fields = [(key, np.shape(arrays[key])) for key in arrays if key.startswith("state.")]
    digest.update(repr(sorted(fields)).encode())
    return digest.hexdigest()[:16]


# The fit ends on a kink, where it has no slopes.
@pytest.mark.filterwarnings("ignore:Covariance of the parameters")
@pytest.mark.parametrize("name", RUNS)
def test_a_seeded_run_is_that_of_its_revision(name):
    assert (revision_of(name), digest_of(name)) == PINNED[name]
