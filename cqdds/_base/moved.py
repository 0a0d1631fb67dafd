"""Forwarding for the module names that pickles from earlier releases refer to."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_RIVALS = ("ALO", "DFA", "FA", "PSO", "QPSO", "SCA", "WOA", "RandomSearch")
_MOVED = {
    "_adaptive": {"Adaptive": "_methods.adaptive"},
    "_engine.exceptions": dict.fromkeys(
        ("WorkerTraceback", "_unpacked"), "_workers.exception_transport"
    ),
    "_engine.maps": {"_Cost": "_workers.map_pool"},
    "_fit.many.api": {"fit_many": "_fit.batch.api"},
    "_fit.many.results": {"Fits": "_fit.batch.results"},
    "_fit.many.setup": {"Setup": "_fit.batch.setup"},
    "_fit.many.stack": {"Stack": "_fit.batch.stack"},
    "_minimize": {"minimize": "_api.minimize"},
    "_optimizer": {"Optimizer": "_api.optimizer"},
    "_rivals": dict.fromkeys(_RIVALS, "_methods.rivals"),
    "_rules": {"StopRules": "_methods.rules"},
    "_scipy": {"scipy_method": "_api.scipy_method"},
    "_settings": {"CQDDS": "_methods.settings"},
    "_space": {"Space": "_problem.space"},
    "_study.analysis": {"Grid": "_analysis.analysis"},
    "_study.table": {"Table": "_analysis.table"},
    "_study.trial": {"Cell": "_study.cell", "Trial": "_storage.trial"},
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = _MOVED[self.__name__.removeprefix("cqdds.")].get(name)
        if home is None:
            raise AttributeError(name)
        return getattr(import_module(f"cqdds.{home}"), name)


def forward_old_modules() -> None:
    for name in _MOVED:
        sys.modules[f"cqdds.{name}"] = _Forwarder(f"cqdds.{name}")
