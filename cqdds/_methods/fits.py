"""The adaptive method's policy for residuals."""

from functools import partial

from cqdds._core.fitting import FitPolicy, Pursuit
from cqdds._core.local import Descent
from cqdds._methods.searches import NewPolicy, Row, can_descend
from cqdds._methods.task import Factory, Task

_ROWS = (Row("descent", Descent), Row("pursuit", Pursuit), Row("final Jacobian", Descent))


def policy_for(task: Task, new_policy: NewPolicy, is_local: bool) -> NewPolicy:
    """`new_policy` makes the one that would serve a plain cost."""
    return partial(FitPolicy, _ROWS, None if is_local else new_policy, can_descend(task))


def factory_like(factory: Factory, task: Task) -> Factory:
    """The adaptive method's, for a task that differs only in its data and starts."""
    assert isinstance(factory, partial)
    return partial(factory.func, task, *factory.args[1:])
