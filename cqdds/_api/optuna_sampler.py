"""`OptunaSampler`. Only this module and those that it imports need Optuna."""

import threading
import zlib
from datetime import datetime
from typing import Any

import numpy as np

try:
    from optuna import Study
except ModuleNotFoundError as error:
    if error.name != "optuna":
        raise
    raise ModuleNotFoundError(
        "cqdds.OptunaSampler needs Optuna: pip install 'cqdds[optuna]'", name="optuna"
    ) from None
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial

from cqdds._api.optuna_search import Follower
from cqdds._api.optuna_space import Variable
from cqdds._base import checks
from cqdds._base.checks import Seed


class OptunaSampler(BaseSampler):
    """The surrogate search, as a sampler for an Optuna study with one objective.

    It learns from all the study's trials, whichever sampler or process ran them. It can
    be shared by threads. A pickle holds only the seed, since the study holds the rest.

    Args:
        rng: An integer, a `SeedSequence` or a `Generator`, to make a serial study repeat.

    Example:
        >>> import cqdds, optuna
        >>> optuna.logging.set_verbosity(optuna.logging.WARNING)
        >>> study = optuna.create_study(sampler=cqdds.OptunaSampler(rng=1))
        >>> study.optimize(lambda t: (t.suggest_float("x", 0, 10) - 2) ** 2, n_trials=20)
        >>> round(study.best_params["x"], 1)
        2.0
    """

    def __init__(self, rng: Seed = None) -> None:
        self.__setstate__({"seed": int(checks.generator("rng", rng).integers(2**63))})

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._seed: int = state["seed"]
        self._lock = threading.RLock()
        # By a study's name and the start of its first trial, since names can be reused.
        self._followers: dict[tuple[str, datetime | None], Follower] = {}

    def reseed_rng(self) -> None:
        """Take a new seed from the system. What has been learnt is kept."""
        self._seed = int(np.random.default_rng().integers(2**63))

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Refuse a study with several objectives, before its objective is called."""
        _direction_of(study)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Return the parameters that the study's trials have declared so far."""
        with self._lock:
            search = self._follower(study, trial).search
            return {} if search is None else dict(search.distributions)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Return the search's next point."""
        with self._lock:
            search = self._follower(study, trial).search if search_space else None
            return {} if search is None else search.propose(trial.number, search_space)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Return a value for a parameter that is new, or whose range has changed."""
        variable = Variable(param_distribution)
        with self._lock:
            search = self._follower(study, trial).search
            proposal = {} if search is None else search.proposals.get(trial.number, {})
        if param_name in proposal:
            return variable.nearest(proposal[param_name])
        rng = self._generator(trial, zlib.crc32(param_name.encode(errors="replace")))
        # The search's initial design starts at the centre, so this trial is part of it.
        is_central = trial.number == 0 and not variable.is_categorical
        return variable.value(variable.quantile(0.5 if is_central else rng.random()))

    def _generator(self, trial: FrozenTrial, *words: int) -> np.random.Generator:
        """Processes with one seed still differ, since each trial has its own number."""
        return np.random.default_rng([self._seed, trial.number, *words])

    def _follower(self, study: Study, trial: FrozenTrial) -> Follower:
        # Hyperband gives samplers a subclass that hides the trials of other brackets.
        trials = Study.get_trials(study, deepcopy=False)
        key = study.study_name, trials[0].datetime_start
        if key not in self._followers:
            self._followers[key] = Follower(
                _direction_of(study) == StudyDirection.MAXIMIZE
            )
        self._followers[key].read(trials, self._generator(trial))
        return self._followers[key]


def _direction_of(study: Study) -> StudyDirection:
    if len(study.directions) > 1:
        raise ValueError(
            "OptunaSampler needs a study with one objective, and this has "
            f"{len(study.directions)}. Combine them, or use Optuna's NSGAIISampler"
        )
    return study.direction
