"""Whether byte code of unknown origin suits this interpreter.

Release 0.3.0 pickled models as byte code of Python 3.11 or later, without the version.
The code itself shows it. Every function begins with RESUME, every instruction is followed
by a fixed number of zeroed cache entries, and both the opcodes and those numbers differ
between versions.
"""

import io
import opcode
import pickle
import sys
from inspect import CO_VARARGS, CO_VARKEYWORDS
from types import CodeType
from typing import Any

# The instructions that may precede RESUME.
_PROLOGUE = {"MAKE_CELL", "COPY_FREE_VARS", "RETURN_GENERATOR", "POP_TOP", "EXTENDED_ARG"}
# Python 3.13 and 3.14 each renumbered the opcodes, but 3.11 and 3.12 share most. Code
# passes as both only if it has none of these, whose caches differ between the two.
_DISTINCTIVE = {
    *("LOAD_GLOBAL", "LOAD_ATTR", "CALL", "COMPARE_OP", "BINARY_SUBSCR", "FOR_ITER"),
}
# Such code means the same in both, unless it has one of these opcodes.
_AMBIGUOUS = {87, 173, 174, 175, 176}


def is_native(code: bytes) -> bool:
    """Whether a `co_code` is certain to mean here what it meant where it was compiled."""
    caches = getattr(opcode, "_inline_cache_entries", None)
    if caches is None:
        return False
    names, position = [], 0
    while position < len(code):
        name = opcode.opname[code[position]]
        if name not in opcode.opmap or name == "CACHE":
            return False
        # The table goes by name from Python 3.13, and by opcode before.
        count = (
            caches.get(name, 0) if isinstance(caches, dict) else caches[code[position]]
        )
        cache = code[position + 2 : position + 2 + 2 * count]
        if cache != bytes(2 * count):
            return False
        names.append(name)
        position += 2 + 2 * count
    if next((name for name in names if name not in _PROLOGUE), None) != "RESUME":
        return False
    if sys.version_info >= (3, 13) or _DISTINCTIVE.intersection(names):
        return True
    return not any(opcode.opmap[name] in _AMBIGUOUS for name in names)


def load_checked(stored: bytes) -> tuple[Any, bool]:
    """Unpickle, and say whether any byte code was foreign.

    Foreign code is never built. An empty function with the same signature takes its
    place, so the result is then good only for reading the names of its arguments.
    """
    unpickler = _CheckingUnpickler(io.BytesIO(stored))
    return unpickler.load(), unpickler.has_foreign_code


class _CheckingUnpickler(pickle.Unpickler):
    has_foreign_code = False

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        # cloudpickle stores a code object as a call of `_builtin_type("CodeType")`.
        if name == "_builtin_type":
            return lambda kind: self._new_code if kind == "CodeType" else found(kind)
        return found

    def _new_code(self, *fields: Any) -> CodeType:
        """`fields` are the arguments of `CodeType`."""
        positional, positional_only, keyword_only, _, _, flags, code = fields[:7]
        if is_native(code):
            return CodeType(*fields)
        self.has_foreign_code = True
        variables, free_variables = fields[9], fields[16]
        empty = (lambda: None).__code__
        return empty.replace(
            co_argcount=positional,
            co_posonlyargcount=positional_only,
            co_kwonlyargcount=keyword_only,
            co_flags=empty.co_flags | flags & (CO_VARARGS | CO_VARKEYWORDS),
            co_varnames=variables,
            co_nlocals=len(variables),
            co_freevars=free_variables,
        )
