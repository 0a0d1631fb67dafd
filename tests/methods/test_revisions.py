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
    "adaptive": (5, "57c8c050d377c8b7"),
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
    "small budget": (5, "991694c42ee1fddf"),
    "surrogate": (5, "315587adea0f6027"),
    "surrogate with an equality": (5, "3dd1dcc803f4ecb5"),
    "loose": (5, "ed9bcb28b72387ea"),
    "constrained": (5, "7baa31d0b4e82ccb"),
    "equality": (5, "d0529efa3afc574a"),
    "residuals": (5, "2d88c1ca7402f519"),
    "pursuit": (5, "434380870c2ab97b"),
    "no budget": (5, "29dc27299c8b3604"),
    "local": (5, "a3005fd593b17061"),
    "many variables": (5, "d4d260df835e3c52"),
    "integers": (5, "a2f2319a5d990af2"),
    "noisy": (5, "7b6e8f2ed17dfa37"),
    "batch": (5, "264a1b7354a9be6a"),
    "asynchronous": (5, "ae031fd2cfbe1358"),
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
