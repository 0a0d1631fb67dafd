"""The table of methods by name, and their settings as plain data."""

from dataclasses import replace
from typing import Any

from cqdds._base import checks
from cqdds._methods.adaptive import Adaptive, Local, Surrogate
from cqdds._methods.baselines import CMAES, DE, GWO, JSO, LSHADE
from cqdds._methods.rivals import ALO, DFA, FA, PSO, QPSO, SCA, WOA, RandomSearch
from cqdds._methods.settings import CQDDS, Settings

METHODS: dict[str, Settings] = {
    "adaptive": Adaptive(),
    "cqdds": CQDDS(),
    "qdds": CQDDS(weights="uniform"),
    "sca": SCA(),
    "dfa": DFA(),
    "alo": ALO(),
    "woa": WOA(),
    "fa": FA(),
    "qpso": QPSO(),
    "pso-damped": PSO(damping=0.95),
    "pso": PSO(),
    "random": RandomSearch(),
    "de": DE(),
    "lshade": LSHADE(),
    "jso": JSO(),
    "cmaes": CMAES(),
    "gwo": GWO(),
}
# These search the whole box, and can be compared. One descent can only be asked for.
_BY_NAME = METHODS | {"local": Local(), "surrogate": Surrogate()}


def resolve(method: str | Settings) -> Settings:
    if type(method) is str and method in _BY_NAME:
        return _BY_NAME[method]
    if isinstance(method, Settings):
        return method
    name = method.lower() if isinstance(method, str) else method
    return _BY_NAME[checks.choice("method", name, _BY_NAME)]


def with_fields(name: str, fields: dict[str, Any]) -> Settings:
    """The named method with some of its settings changed."""
    default: Any = resolve(name)
    for field in fields:
        checks.choice(f"a setting of {name}", field, vars(default))
    settings: Settings = replace(default, **fields)
    return settings


def describe(settings: Settings) -> dict[str, Any]:
    """The arguments of `with_fields` that give these settings."""
    return {"name": settings._name(), "fields": settings._stored_fields()}
