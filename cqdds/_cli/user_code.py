"""Importing a user's function, problem or method from a file or a module."""

import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any


def load(target: str) -> Any:
    """Return the object that `file.py:name` or `package.module:name` names."""
    location, _, name = target.rpartition(":")
    if not location or not name.isidentifier():
        raise ValueError(
            f"name a function in the file, as in model.py:loss; got {target!r}"
        )
    if location.endswith(".py"):
        module = _module_from_file(Path(location))
    else:
        sys.path.append(str(Path.cwd()))
        module = importlib.import_module(location)
    if not hasattr(module, name):
        raise ValueError(f"{location} has no function called {name!r}")
    return getattr(module, name)


def _module_from_file(path: Path) -> ModuleType:
    import cloudpickle

    # A name of its own, so that a file called random.py or test.py does no harm.
    spec = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"there is no file {path}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        traceback.print_exc()
        raise ImportError(f"{path} could not be run: {error!r}") from None
    cloudpickle.register_pickle_by_value(module)
    return module
