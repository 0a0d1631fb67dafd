"""The tables: which problems, forms of the cost, budgets and solvers each one has."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product

import numpy as np

from bench.simulations import ours
from bench.simulations.problem import FORMS


@dataclass(frozen=True)
class Row:
    """One way to call cqdds. Its budgets are `factor` times those of the table."""

    label: str = "cqdds"
    solver: Callable[..., np.ndarray] = ours.serial
    factor: int = 1


@dataclass(frozen=True)
class Part:
    """Budgets are in evaluations for each variable. `seeds` is also the peers' number."""

    family: str
    forms: tuple[str, ...]
    budgets: tuple[int, ...]
    peers: tuple[str, ...]
    seeds: int
    rows: tuple[Row, ...] = (Row(),)
    # Another part, if this one shares its stored runs.
    stored_as: str = ""

    @property
    def cells(self) -> list[tuple[str, int]]:
        return list(product(self.forms, self.budgets))


_BATCH_ROWS = (
    Row("serial, 30 n rounds"),
    Row("batches of 8, 7.5 n rounds", ours.in_batches, factor=2),
    Row("batches of 8, 3.75 n rounds", ours.in_batches),
)
_OPTUNA_ROWS = (Row("cqdds.OptunaSampler", ours.in_optuna),)
_LOCAL_PEERS = ("COBYQA", "random search")

PARTS = {
    "continuous": Part("continuous", FORMS, (10, 30), _LOCAL_PEERS, 3),
    "mixed": Part("mixed", ("exact",), (8, 25), ("TPE", "random search"), 8),
    "optuna": Part("mixed", ("exact",), (8, 25), ("TPE",), 8, _OPTUNA_ROWS, "mixed"),
    "batches": Part("continuous", ("exact", "jitter"), (30,), (), 3, _BATCH_ROWS),
    "constrained": Part("constrained", ("exact", "jitter"), (10, 30), _LOCAL_PEERS, 3),
    "long": Part("continuous", ("printed", "jitter"), (100, 300), _LOCAL_PEERS, 1),
}


@contextmanager
def quietly() -> Iterator[None]:
    """Models overflow far from their answers, and solvers warn of failed evaluations."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
