"""Forwarding for the module names that pickles from earlier releases refer to."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_RIVALS = ("ALO", "DFA", "FA", "PSO", "QPSO", "SCA", "WOA", "RandomSearch")
# For each old module, where each of its names is now: "module" or "module:new_name".
_MOVED = {
    "_adaptive": {"Adaptive": "_methods.adaptive"},
    "_engine.exceptions": dict.fromkeys(
        ("WorkerTraceback", "_unpacked"), "_workers.exception_transport"
    ),
    "_engine.maps": {"_Cost": "_workers.map_pool"},
    "_api.curve_fit": {"curve_fit": "_fit.curve_fit"},
    "_api.fitting.data": {"Data": "_fit.legacy:Fields"},
    "_api.least_squares": {"least_squares": "_fit.least_squares"},
    "_fit.many.api": {"fit_many": "_fit.fit_many"},
    "_fit.many.results": {"Fits": "_fit.batch.fits:from_release_0_3"},
    "_fit.many.setup": {"Setup": "_fit.legacy:Record"},
    "_fit.many.stack": {"Stack": "_fit.legacy:Record"},
    "_fit.model": {
        "_unpickled": "_fit.legacy:packed_model",
        "ComplexModel": "_fit.legacy:Record",
    },
    "_fit.problem": {
        "Answer": "_fit.legacy:Fields",
        "CountsProblem": "_fit.legacy:Record",
        "CurveProblem": "_fit.legacy:Record",
    },
    "_fit.single": {"fit": "_fit.fit"},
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
        module, _, new_name = home.partition(":")
        return getattr(import_module(f"cqdds.{module}"), new_name or name)


def forward_old_modules() -> None:
    for name in _MOVED:
        sys.modules[f"cqdds.{name}"] = _Forwarder(f"cqdds.{name}")
