"""The names and coordinates of a stack's axes, as xarray and pandas hold them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cqdds._base import checks, extras

if TYPE_CHECKING:
    import xarray


class Labels(NamedTuple):
    """Those of the axes along which the curves are stacked.

    Attributes:
        dims: The name of each axis.
        coords: By name, each coordinate's (dims, values, attrs).
    """

    dims: tuple[Any, ...]
    coords: dict[Any, tuple[tuple[Any, ...], np.ndarray, dict[Any, Any]]]

    @classmethod
    def numbered(cls, count: int) -> "Labels":
        """The names that xarray gives to axes that have none."""
        return cls(tuple(f"dim_{axis}" for axis in range(count)), {})

    def dataset(self, variables: list[tuple[str, np.ndarray]]) -> "xarray.Dataset":
        module = extras.require("xarray", "xarray")
        names = [name for name, _ in variables]
        for name in names:
            if names.count(name) > 1 or name in self.dims or name in self.coords:
                raise ValueError(
                    f"{name!r} would name two things in the Dataset: rename the model's "
                    "parameter, or the coordinate"
                )
        arrays = {name: (self.dims, np.array(values)) for name, values in variables}
        dataset: xarray.Dataset = module.Dataset(arrays, self.coords)
        return dataset


def is_labelled(value: Any) -> bool:
    """Whether it is an `xarray.DataArray`, without importing xarray."""
    return hasattr(type(value), "dims") and hasattr(type(value), "coords")


def names_of_axes(y: Any) -> tuple[Any, ...]:
    """Empty for an array whose axes have no names."""
    if is_labelled(y):
        return tuple(y.dims)
    return ("index", "columns") if _is_data_frame(y) else ()


def axes_of(axis: Any, y: Any, ndim: int) -> tuple[int, ...]:
    """The numbers of the axes that `axis` gives by number or by name."""
    names, axes = names_of_axes(y), []
    for each in axis if isinstance(axis, tuple | list) else [axis]:
        if not isinstance(each, str):
            axes.append(checks.count("axis", each, -ndim, ndim - 1) % ndim)
        elif each in names:
            axes.append(names.index(each))
        else:
            own = f"are {', '.join(map(repr, names))}" if names else "have no names"
            raise ValueError(f"axis is {each!r}, but the axes of y {own}")
    if not axes or len(set(axes)) < len(axes):
        raise ValueError(f"axis must name at least one axis, and none twice; got {axis}")
    return tuple(axes)


def labels_of(y: Any, others: list[int]) -> Labels:
    """Those of the axes `others` of y."""
    if is_labelled(y):
        dims = tuple(y.dims[axis] for axis in others)
        coords = {
            name: (tuple(coord.dims), coord.to_numpy(), dict(coord.attrs))
            for name, coord in y.coords.items()
            if set(coord.dims) <= set(dims)
        }
        return Labels(dims, coords)
    if _is_data_frame(y) and others:
        index = y.axes[others[0]]
        name = index.name or names_of_axes(y)[others[0]]
        return Labels((name,), {name: ((name,), index.to_numpy(), {})})
    return Labels.numbered(len(others))


def aligned(what: str, value: Any, y: Any, dims: tuple[Any, ...]) -> Any:
    """A `DataArray` as an array with the axes `dims` of y, matched by name.

    An axis that it lacks gets a length of 1. Anything else is returned as it is.
    """
    if not (is_labelled(value) and is_labelled(y)):
        return value
    if not set(value.dims) <= set(dims):
        raise ValueError(f"{what} has the axes {value.dims}, but may have only {dims}")
    for dim in value.dims:
        own, wanted = value.indexes.get(dim), y.indexes.get(dim)
        if own is not None and wanted is not None and not own.equals(wanted):
            raise ValueError(f"{what} and y have different coordinates along {dim!r}")
    array = value.transpose(*(dim for dim in dims if dim in value.dims)).to_numpy()
    return array[tuple(slice(None) if dim in value.dims else None for dim in dims)]


def _is_data_frame(value: Any) -> bool:
    return hasattr(type(value), "axes") and hasattr(type(value), "columns")
