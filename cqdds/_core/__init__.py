"""The compiled core, and the choice of its instruction set."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)

# Built once per instruction set. Each comes after those that it imports.
_TUNED = (
    "stream",
    "box",
    "well",
    "functions",
    "qdds",
    "dfa",
    "fa",
    "pso",
    "qpso",
    "sca",
    "shape",
    "well_phase",
    "swarm_phase",
)


def _available_instruction_sets() -> list[str]:
    if find_spec(f"{__name__}.driver") is None:
        raise ImportError("cqdds is not built: run `pip install .` in its folder")
    if find_spec(f"{__name__}.cpu") is None:
        return ["baseline"]
    cpu = import_module(f"{__name__}.cpu")
    return ["sse2", *["avx2"] * cpu.has_avx2, *["avx512"] * cpu.has_avx512]


AVAILABLE = _available_instruction_sets()
INSTRUCTION_SET = os.environ.get("CQDDS_SIMD") or AVAILABLE[-1]

if INSTRUCTION_SET not in AVAILABLE:
    raise ImportError(
        f"CQDDS_SIMD is {INSTRUCTION_SET!r}, but this machine has {', '.join(AVAILABLE)}"
    )
if AVAILABLE.index(INSTRUCTION_SET) > 0:
    for _name in _TUNED:
        _variant = import_module(f"{__name__}.{_name}_{INSTRUCTION_SET}")
        sys.modules[f"{__name__}.{_name}"] = _variant
