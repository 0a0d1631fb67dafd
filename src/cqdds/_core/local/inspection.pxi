"""Each part of a descent, worked alone from Python, for the tests."""

from libc.math cimport INFINITY

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.local cimport (
    ACCEPT,
    GIVE_UP,
    Decision,
    Descent,
    FiniteDifferences,
    PredictedReduction,
    Impasse,
    Model,
    Point,
    StepControl,
)

import numpy as np


cdef class Parts:
    """Those of a descent for this context, at x. `function` gives a cost and values."""

    cdef Descent descent
    cdef object function

    def __init__(self, Context context, function, const double[::1] x) -> None:
        self.descent, self.function = Descent(State(None, False), context), function
        self.descent.scaling.begin(&x[0])
        self.descent.differences.begin(True)
        self.move_to(x)

    def move_to(self, const double[::1] x) -> None:
        cost, values = self.function(np.array(x))
        cdef double[::1] outcome = np.append(values, 0.0)
        self.descent.iterate.assign(&x[0], cost, 0.0, &outcome[0])
        self.descent.scaling.move_to(&x[0])

    def differentiate(self, bint checks=False) -> tuple:
        """The gradient, the Jacobian, and its rows' relative errors."""
        cdef FiniteDifferences differences = self.descent.differences
        cdef Point at = self.descent.iterate
        cdef Impasse impasse = Impasse(True, True, False, 0.0, INFINITY, 0.0)
        differences.lay_out(&at.x[0], at, NULL)
        self.probe()
        if checks and differences.refine(at, NULL, impasse):
            self.probe()
        return (
            np.array(differences.gradient),
            np.array(differences.jacobian)[:, :differences.width].T,
            np.array(differences.shares),
        )

    def probe(self) -> None:
        cdef FiniteDifferences differences = self.descent.differences
        cdef double[::1] x = np.empty(differences.dim), outcome
        while differences.count:
            for place in range(differences.count):
                differences.write(place, &x[0])
                cost, values = self.function(np.array(x))
                outcome = np.append(values, 0.0)
                differences.observe(place, cost, &outcome[0])
            differences.learn(self.descent.iterate)

    def model_step(self, double radius, pairs=()) -> tuple:
        """A new model's step and gain, after these steps and changes of the gradient."""
        cdef Model model = self.descent.model
        cdef double[::1] taken, change, step = np.zeros(model.dim)
        model.linearise(self.descent.iterate)
        model.reset(self.descent.iterate)
        for pair in pairs:
            taken, change = np.array(pair)
            model.update(&taken[0], &change[0])
        if self.descent.context.constraints:
            model.subproblem.linearise(&self.descent.iterate.outcome[0], &step[0], 0, 0)
        if not model.solve(self.descent.iterate, radius, &step[0]):
            return None, 0.0
        return np.array(step), model.gain(&step[0])


def controlled(StepControl control, double radius, PredictedReduction forecast, merit_at) -> tuple:
    """The lengths that a control tries along one step, and its radius afterwards.

    It stops when the control accepts one, gives up, or wants a new step.
    """
    cdef Decision decision
    merits = {}
    control.begin(radius)
    control.start(forecast)
    while control.length not in merits:
        merits[control.length] = merit_at(control.length)
        control.observe(control.length, merits[control.length])
        decision = control.decide()
        if decision == ACCEPT:
            length = min(merits, key=merits.get)
            control.accept(length, merits[length])
        if decision == ACCEPT or decision == GIVE_UP:
            break
    return list(merits), control.radius
