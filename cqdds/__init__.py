"""Derivative-free global minimisation with a Cython core."""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

# A checkout has no binaries; imported from its root, this finds the installed ones.
__path__ = extend_path(__path__, __name__)

from cqdds import benchmarks, well
from cqdds._api.minimize import minimize
from cqdds._api.optimizer import Optimizer
from cqdds._api.scipy_method import scipy_method
from cqdds._base import moved as _moved
from cqdds._methods.adaptive import Adaptive
from cqdds._methods.baselines import CMAES, DE, GWO, JSO, LSHADE
from cqdds._methods.rivals import ALO, DFA, FA, PSO, QPSO, SCA, WOA, RandomSearch
from cqdds._methods.settings import CQDDS
from cqdds._paper.experiment import paper_settings
from cqdds._problem.constraints import ReturnedConstraint
from cqdds._problem.problem import Problem

if TYPE_CHECKING:
    from cqdds import plots, stats
    from cqdds._api.optuna_sampler import OptunaSampler as OptunaSampler
    from cqdds._fit.curve_fit import curve_fit
    from cqdds._fit.fit import fit
    from cqdds._fit.fit_joint import fit_joint
    from cqdds._fit.fit_many import fit_many
    from cqdds._fit.least_squares import least_squares
    from cqdds._study.results import Results
    from cqdds._study.run import study

_moved.forward_old_modules()

__version__ = "0.4.0"

__all__ = [
    "ALO",
    "CMAES",
    "CQDDS",
    "DE",
    "DFA",
    "FA",
    "GWO",
    "JSO",
    "LSHADE",
    "PSO",
    "QPSO",
    "SCA",
    "WOA",
    "Adaptive",
    "Optimizer",
    "Problem",
    "RandomSearch",
    "Results",
    "ReturnedConstraint",
    "benchmarks",
    "curve_fit",
    "fit",
    "fit_joint",
    "fit_many",
    "least_squares",
    "minimize",
    "paper_settings",
    "plots",
    "scipy_method",
    "stats",
    "study",
    "well",
]


# OptunaSampler is not in __all__, or `import *` and `help` would need Optuna.
_HOMES = {
    "OptunaSampler": "_api.optuna_sampler",
    "Results": "_study.results",
    "curve_fit": "_fit.curve_fit",
    "fit": "_fit.fit",
    "fit_joint": "_fit.fit_joint",
    "fit_many": "_fit.fit_many",
    "least_squares": "_fit.least_squares",
    "study": "_study.run",
}


def __getattr__(name: str) -> Any:
    """Load what `minimize` does not need on first use, so that workers start sooner."""
    if name in ("plots", "stats"):
        return import_module(f"cqdds.{name}")
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"cqdds.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'cqdds' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
