"""Derivative-free global minimisation with a Cython core."""

from pkgutil import extend_path

# A checkout has no binaries; imported from its root, this finds the installed ones.
__path__ = extend_path(__path__, __name__)

from cqdds import benchmarks, plots, stats, well
from cqdds._adaptive import Adaptive
from cqdds._minimize import minimize
from cqdds._optimizer import Optimizer
from cqdds._paper import paper_settings
from cqdds._rivals import ALO, DFA, FA, PSO, QPSO, SCA, WOA, RandomSearch
from cqdds._scipy import scipy_method
from cqdds._settings import CQDDS
from cqdds._study.results import Results
from cqdds._study.run import study

__version__ = "0.1.0"

__all__ = [
    "ALO",
    "CQDDS",
    "DFA",
    "FA",
    "PSO",
    "QPSO",
    "SCA",
    "WOA",
    "Adaptive",
    "Optimizer",
    "RandomSearch",
    "Results",
    "benchmarks",
    "minimize",
    "paper_settings",
    "plots",
    "scipy_method",
    "stats",
    "study",
    "well",
]
