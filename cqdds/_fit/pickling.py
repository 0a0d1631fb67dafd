"""The format of a pickled `Fit`, `Fits` or `JointFit`: a versioned dict of plain values.

Plain values are numbers, strings, None, NumPy arrays, and lists, tuples and dicts of
those, so the numbers of a fit can be read anywhere. The user's own objects, such as the
model or a constraint, are packed: each is pickled apart with cloudpickle, into bytes. One
that cannot be unpacked becomes an `Unavailable`, which gives the reason when it is used.

cloudpickle stores a lambda, or a function of `__main__`, as byte code. Under another
version of Python that code may crash or return wrong numbers, so it is not loaded there.
"""

import pickle
import sys
from importlib.util import MAGIC_NUMBER
from typing import Any, NoReturn

import numpy as np

from cqdds._base.functions import pickled_with_code
from cqdds._fit import bytecode
from cqdds._fit.data import Data

# Raise it when the keys or their meanings change, and keep reading the earlier versions.
VERSION = 1

State = dict[str, Any]

_THIS_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Unavailable:
    """Stands in for an object that could not be unpacked, and keeps its stored form."""

    def __init__(self, packed: State, reason: str) -> None:
        self.packed, self.reason = packed, reason

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"{self.reason}. The numbers of this fit can still be read, but this needs "
            "its functions: load it where it was made, or fit again"
        )


def first_unavailable(*objects: Any) -> Unavailable | None:
    return next((each for each in objects if isinstance(each, Unavailable)), None)


def check_available(*objects: Any) -> None:
    """Raise the reason, if any of them is `Unavailable`."""
    if unavailable := first_unavailable(*objects):
        unavailable()


def check_version(state: State) -> None:
    if state["version"] > VERSION:
        raise pickle.UnpicklingError(
            f"this fit was pickled in format {state['version']}, but this release of "
            f"cqdds reads only up to format {VERSION}: upgrade cqdds"
        )


def pack(value: Any) -> State:
    """{"plain": value}, or else its "pickle" with the "python" and "magic" that made it.

    The magic number identifies a version of the byte code.
    """
    if isinstance(value, Unavailable):
        return value.packed
    if _is_plain(value):
        return {"plain": value}
    stored = pickled_with_code(value)
    return {"pickle": stored, "python": _THIS_PYTHON, "magic": MAGIC_NUMBER}


def _is_plain(value: Any) -> bool:
    if type(value) is np.ndarray:
        return not value.dtype.hasobject
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(map(_is_plain, value.items()))
    return value is None or type(value) in (str, bool, int, float)


def unpack(packed: State, what: str) -> Any:
    """The packed object, or an `Unavailable`. `what` names it, as in "The model"."""
    if "plain" in packed:
        return packed["plain"]
    stored, magic = packed["pickle"], packed["magic"]
    # cloudpickle names this type wherever it stores byte code.
    is_foreign = b"CodeType" in stored and magic != MAGIC_NUMBER
    try:
        if not is_foreign:
            return pickle.loads(stored)
        # Release 0.3.0 recorded no version, so its byte code has to be examined.
        if magic is None:
            value, is_foreign = bytecode.load_checked(stored)
            if not is_foreign:
                return value
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        return Unavailable(packed, f"{what} could not be unpickled ({cause})")
    writer = f"Python {packed['python']}" if magic else "another version of Python"
    return Unavailable(
        packed,
        f"{what} was stored as byte code by {writer}, which Python {_THIS_PYTHON} cannot "
        "run (a function that is imported from a module works under any version)",
    )


def pack_each(values: dict[str, Any]) -> State:
    return {name: pack(value) for name, value in values.items()}


def unpack_each(packed: State) -> dict[str, Any]:
    return {name: unpack(each, f"The value of `{name}`") for name, each in packed.items()}


def data_state(data: Data) -> State:
    return data._asdict() | {"x": pack(data.x)}


def data_from(state: State) -> Data:
    return Data(**state | {"x": unpack(state["x"], "x")})


def shallow_copy(original: Any) -> Any:
    """For `__copy__`, since `copy.copy` would otherwise pickle the model."""
    duplicate = object.__new__(type(original))
    vars(duplicate).update(vars(original))
    return duplicate


def split_mask(array: np.ndarray) -> State:
    """A masked or memory-mapped array as plain "values" and a "mask", or None."""
    mask = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
    return {"values": np.asarray(np.ma.getdata(array)), "mask": mask}


def join_mask(state: State) -> np.ndarray:
    values: np.ndarray = state["values"]
    return values if state["mask"] is None else np.ma.array(values, mask=state["mask"])
