"""The bytes of a checkpoint: a JSON header, raw arrays and a digest of both."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from cqdds._base.files import write_atomically

VERSION = 1
_MAGIC = b"cqdds checkpoint\n"
_DIGEST_SIZE = hashlib.sha256().digest_size
_TYPES = {"f": "<f8", "i": "<i8", "u": "<u8"}
_PARSING_ERRORS = (
    ArithmeticError,
    AttributeError,
    KeyError,
    RecursionError,
    TypeError,
    ValueError,
)


def write(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    layout = {name: [array.dtype.kind, array.shape] for name, array in arrays.items()}
    text = json.dumps({"version": VERSION, **header, "arrays": layout})
    data = [array.astype(_TYPES[array.dtype.kind]).tobytes() for array in arrays.values()]
    body = b"".join([_MAGIC, text.encode(), b"\n", *data])
    write_atomically(path, body + hashlib.sha256(body).digest())


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise ValueError(f"{path} is not a cqdds checkpoint, or is damaged")
        content = file.read()
    body, digest = content[:-_DIGEST_SIZE], content[-_DIGEST_SIZE:]
    if hashlib.sha256(_MAGIC + body).digest() != digest:
        raise ValueError(f"the checkpoint {path} is damaged: its checksum is wrong")
    text, _, data = body.partition(b"\n")
    try:
        header = json.loads(text)
        version = header["version"]
        arrays = _unpack(header["arrays"], data) if version == VERSION else {}
    except _PARSING_ERRORS as error:
        raise ValueError(f"the checkpoint {path} is damaged: {error!r}") from None
    if version != VERSION:
        raise ValueError(
            f"the checkpoint {path} has format version {version}, and this cqdds reads "
            f"version {VERSION}; upgrade cqdds"
        )
    return header, arrays


def _unpack(layout: dict[str, Any], data: bytes) -> dict[str, np.ndarray]:
    arrays, offset = {}, 0
    for name, (kind, shape) in layout.items():
        count = math.prod(int(length) for length in shape)
        arrays[name] = np.frombuffer(data, _TYPES[kind], count, offset).reshape(shape)
        offset += arrays[name].nbytes
    if offset != len(data):
        raise ValueError("its length is wrong")
    return arrays
