"""Several data sets as one problem, whose residuals are those of the sets in turn.

Each set has a map from its model's arguments to the joint parameters. Those are ordered
set by set, with the shared ones last. The Jacobian is then block angular: a block for
each set on the diagonal, and full columns at the right. So one probe serves a local
parameter of every set, and a QR factorisation fills in none of the zero blocks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._fit import pickling
from cqdds._fit.data import Data
from cqdds._fit.flat import FlatModel, flat_data
from cqdds._fit.parameters import NamedModel
from cqdds._fit.residuals import Function
from cqdds._problem.costs import as_array

Indices = NDArray[np.intp]


class JointModel:
    """Called as `model(x, *values)` like any other, but each set has its own `x`.

    Attributes:
        models, sets: The model and the data of each set.
        called: What is called for each set: its model, or a compiled stand-in for that.
        shared: The names of the shared parameters.
        names: Those of all the joint parameters, such as "height[3]" and "width".
        columns: For each set, the joint index of each of its model's parameters.
        rows: For each set, the slice of the residuals that is its own.
        indices: For each name, its joint index if it is shared. Otherwise an array with
            that of each set, or -1 if the set's model lacks it.
    """

    def __init__(
        self,
        models: list[NamedModel],
        sets: list[Data],
        shared: list[str],
        stand_ins: Sequence[Function] = (),
    ) -> None:
        self.models, self.sets, self.shared = models, sets, shared
        self.called: list[Function] = list(stand_ins) or list(models)
        self.names: list[str] = []
        self.indices: dict[str, Any] = {
            name: np.full(len(sets), -1) for model in models for name in model.names
        }
        for i, model in enumerate(models):
            for name in (name for name in model.names if name not in shared):
                self.indices[name][i] = len(self.names)
                self.names.append(f"{name}[{i}]")
        for name in shared:
            self.indices[name] = len(self.names)
            self.names.append(name)
        self.columns: list[Indices] = [
            np.array([self.index(name, i) for name in model.names])
            for i, model in enumerate(models)
        ]
        self.flat_sets = list(map(flat_data, sets))
        ends = np.cumsum([0, *(data.y.size for data in self.flat_sets)]).tolist()
        self.rows = list(map(slice, ends, ends[1:]))
        titles = list(dict.fromkeys(model.title for model in models))
        self.title = ", ".join(titles) if len(titles) <= 3 else f"{len(titles)} models"
        self._parts = [
            _Part(FlatModel(model, data), data.x, _matrix_of(flat), columns.tolist())
            for model, data, flat, columns in zip(
                self.called, sets, self.flat_sets, self.columns, strict=True
            )
        ]

    def index(self, name: str, i: int) -> int:
        """The joint index of a parameter of set i."""
        return int(self.indices[name] if name in self.shared else self.indices[name][i])

    @property
    def function(self) -> Any:
        """As for a `NamedModel`, it is `Unavailable` if a pickle has lost any part."""
        parts = (*(m.function for m in self.models), *(data.x for data in self.sets))
        return pickling.first_unavailable(*parts) or self

    def __call__(self, x: Any, *values: Any) -> Floats:
        curves = []
        for i, part in enumerate(self._parts):
            try:
                curve = part.flat_model(part.x, *[values[j] for j in part.columns])
            except Exception as error:
                error.add_note(f"It happened in data set {i}.")
                raise
            if curve.dtype.kind != "f":
                curve = as_array("model", curve)
            curves.append(curve if part.whitening is None else part.whitening @ curve)
        return np.concatenate(curves)

    def data(self) -> Data:
        """All the points. A covariance is applied here and in the calls, set by set, so
        that no matrix is needed for them all."""
        values, weights = [], []
        for part, (_, y, own, _) in zip(self._parts, self.flat_sets, strict=True):
            values.append(y if part.whitening is None else part.whitening @ y)
            weights.append(np.ones(len(y)) if own is None or own.ndim == 2 else own)
        abscissae = [data.x for data in self.flat_sets]
        have_same_variables = len({len(x) for x in abscissae}) == 1
        is_weighted = any(data.weights is not None for data in self.sets)
        return Data(
            np.hstack(abscissae) if have_same_variables else None,
            np.concatenate(values),
            np.concatenate(weights) if is_weighted else None,
        )

    def sparsity(self) -> NDArray[np.bool_]:
        """Which residuals each parameter affects."""
        pattern = np.zeros((self.rows[-1].stop, len(self.names)), bool)
        for rows, columns in zip(self.rows, self.columns, strict=True):
            pattern[rows, columns] = True
        return pattern

    def state(self) -> pickling.State:
        """A model that serves several sets is stored once."""
        distinct = list(dict.fromkeys(self.models))
        return {
            "models": [model.state() for model in distinct],
            "model_of_set": [distinct.index(model) for model in self.models],
            "sets": list(map(pickling.data_state, self.sets)),
            "shared": self.shared,
        }

    @classmethod
    def from_state(cls, state: pickling.State) -> "JointModel":
        distinct = list(map(NamedModel.from_state, state["models"]))
        models = [distinct[k] for k in state["model_of_set"]]
        return cls(models, list(map(pickling.data_from, state["sets"])), state["shared"])


class _Part(NamedTuple):
    """What a call needs of one set."""

    flat_model: FlatModel
    x: Any
    whitening: Floats | None  # the weights, if they are a matrix
    columns: list[int]


def _matrix_of(data: Data) -> Floats | None:
    return data.weights if data.weights is not None and data.weights.ndim == 2 else None
