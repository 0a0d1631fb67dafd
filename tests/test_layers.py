"""Each folder imports only from those below it."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from helpers import TESTS

PACKAGE = TESTS.parent / "cqdds"
CORE = TESTS.parent / "src" / "cqdds" / "_core"
# Lowest first. The public modules stand where their imports put them.
LAYERS = (
    *("_base", "_core", "well", "stats", "_problem", "benchmarks", "_methods"),
    *("_workers", "_engine", "_storage", "_api", "_fit", "_analysis", "plots"),
    *("_report", "_study", "_paper", "__init__", "_cli", "__main__"),
)
CORE_LAYERS = (
    *("inline", "base", "engine", "paper", "schedule", "local", "population"),
    *("baselines", "surrogate", "portfolio", "tape", "fitting", "batch"),
)


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(path):
    """The package's own modules, even those imported in a function or only for types."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [a.name for a in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            package, _, rest = name.partition(".")
            if package == "cqdds":
                is_layer = rest.partition(".")[0] in LAYERS
                parent = rest.rpartition(".")[0] or rest
                yield "__init__" if not is_layer else rest if rest in MODULES else parent


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    own = [path for name, path in MODULES.items() if name.partition(".")[0] == layer]
    assert own
    for path in own:
        assert {name.partition(".")[0] for name in imports_of(path)} <= set(allowed), path


def test_every_module_is_in_a_layer_and_in_no_circle():
    assert {name.partition(".")[0] for name in MODULES} == set(LAYERS)
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def with_includes(path):
    names = re.findall(r'^include "(.*)"', path.read_text("utf-8"), re.MULTILINE)
    return [path, *(CORE / name for name in names)]


def code_of(path):
    return re.sub(r'""".*?"""|#[^\n]*|"[^"\n]*"', "", path.read_text("utf-8"), flags=re.S)


@pytest.mark.parametrize(
    "layer", [name for name in CORE_LAYERS if (CORE / f"{name}.pyx").exists()]
)
def test_a_file_of_the_core_uses_only_earlier_files_and_declared_names(layer):
    """Included files share one namespace, so Cython would not enforce their order.

    A file may use names that the module's .pxd declares, or that earlier files define.
    """
    files = {path: code_of(path) for path in with_includes(CORE / f"{layer}.pyx")[1:]}
    definition = r"^(?:cdef [^=(:\n]*?|def |class )?(\w+) ?[=(:]"
    defined = {
        path: set(re.findall(definition, code, re.M)) - {"enum", "from"}
        for path, code in files.items()
    }
    all_names = set().union(*defined.values())
    assert all_names
    declarations = "".join(code_of(path) for path in CORE.glob(f"{layer}.pxd"))
    top_level = r"^(?:cdef|ctypedef) [^=(:\n]*?(\w+) ?(?:[(:]|$)"
    available = set(re.findall(top_level, declarations, re.M))
    for path, code in files.items():
        available |= defined[path]
        used = set(re.findall(r"(?<![.\w])\w+", code))
        assert used & all_names <= available, path


def test_the_core_is_layered_too():
    unseen = set(CORE.rglob("*.px[di]")) - {CORE / "__init__.pxd"}
    for place, layer in enumerate(CORE_LAYERS):
        roots = [*CORE.glob(f"{layer}.p??"), *CORE.glob(f"{layer}/*.pxd")]
        for path in (path for root in roots for path in with_includes(root)):
            unseen.discard(path)
            text = path.read_text("utf-8")
            used = re.findall(r"from cqdds\._core\.(\w+)", text)
            assert set(used) <= set(CORE_LAYERS[: place + 1]), path
            assert not re.search(r"(from|import) cqdds(?!\._(base|core))", text), path
    assert not unseen
