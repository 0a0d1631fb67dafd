"""The bytes of a checkpoint: a JSON header, raw arrays and a digest of both."""

import hashlib
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from cqdds._base.files import when_free

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, np.ndarray]

VERSION = 3
_MAGIC = b"cqdds checkpoint\n"
_DIGEST_SIZE = hashlib.sha256().digest_size
# The stored type for each kind of NumPy dtype.
_TYPES = {"f": "<f8", "i": "<i8", "u": "<u8"}
# What reading malformed contents may raise.
MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
)


def pack(header: Header, arrays: Arrays) -> bytes:
    """Return the bytes of a checkpoint, in the current format version."""
    layout = {name: [array.dtype.kind, array.shape] for name, array in arrays.items()}
    text = json.dumps({"version": VERSION, **header, "arrays": layout})
    data = [array.astype(_TYPES[array.dtype.kind]).tobytes() for array in arrays.values()]
    body = b"".join([_MAGIC, text.encode(), b"\n", *data])
    return body + hashlib.sha256(body).digest()


def read(path: Path) -> tuple[Header, Arrays]:
    with when_free(lambda: path.open("rb")) as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise ValueError(f"{path} is not a cqdds checkpoint, or is damaged")
        return unpack(_MAGIC + file.read(), f"the checkpoint {path}")


def unpack(content: bytes, name: str) -> tuple[Header, Arrays]:
    """Verify and parse a checkpoint, without migrating it. `name` is for errors."""
    body, digest = content[:-_DIGEST_SIZE], content[-_DIGEST_SIZE:]
    if hashlib.sha256(body).digest() != digest:
        raise ValueError(f"{name} is damaged: its checksum is wrong")
    text, _, data = body.removeprefix(_MAGIC).partition(b"\n")
    with reading(name):
        header = json.loads(text)
        version = header["version"]
        if version in range(1, VERSION + 1):
            return header, _arrays(header["arrays"], data)
    raise ValueError(
        f"{name} has format version {version}, and this cqdds reads versions up to "
        f"{VERSION}; upgrade cqdds"
    )


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report malformed contents as damage to the file."""
    try:
        yield
    except MALFORMED as error:
        raise ValueError(f"{name} is damaged: {error!r}") from None


def _arrays(layout: dict[str, Any], data: bytes) -> Arrays:
    arrays, offset = {}, 0
    for name, (kind, shape) in layout.items():
        count = math.prod(int(length) for length in shape)
        arrays[name] = np.frombuffer(data, _TYPES[kind], count, offset).reshape(shape)
        offset += arrays[name].nbytes
    if offset != len(data):
        raise ValueError("its length is wrong")
    return arrays
