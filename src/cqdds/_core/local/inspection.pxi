"""Python wrappers that run each part of a descent alone, for the tests."""

from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.local cimport (
    ACCEPT,
    GIVE_UP,
    Decision,
    Derivatives,
    Descent,
    Model,
    Point,
    PredictedReduction,
    StallInfo,
    StepControl,
)
from cqdds._core.schedule cimport Context

import numpy as np


cdef class Parts:
    """The parts of a descent at x. `function` returns a cost and an outcome."""

    cdef Descent descent
    cdef object function

    def __init__(self, Context context, function, const double[::1] x) -> None:
        self.descent = Descent(State(None, False), context)
        self.function = function
        self.descent.scaling.begin(&x[0])
        self.descent.derivatives.begin(True)
        self.move_to(x)

    def move_to(self, const double[::1] x) -> None:
        cost, values = self.function(np.array(x))
        cdef double[::1] outcome = np.append(values, 0.0)
        self.descent.iterate.assign(&x[0], cost, 0.0, &outcome[0])
        self.descent.scaling.move_to(&x[0])

    def differentiate(self, bint checks=False) -> tuple:
        """The gradient, the Jacobian, and the relative error of each of its columns.

        With `checks`, they are refined once, as at a minimum.
        """
        cdef Derivatives derivatives = self.descent.derivatives
        cdef Point at = self.descent.iterate
        cdef StallInfo stall = StallInfo(
            is_minimum=True, is_certain=True, is_flat=False, unexplained_change=0.0,
            total_decrease=INFINITY, jacobian_error=0.0, is_best=True, is_final=False,
            resolution=0.0,
        )
        derivatives.request(&at.x[0], at, NULL)
        self.probe()
        if checks and derivatives.refine(at, NULL, stall):
            self.probe()
        return (
            np.array(derivatives.gradient),
            np.array(derivatives.jacobian)[:, :derivatives.outputs].T,
            np.array(derivatives.relative_errors),
        )

    def probe(self) -> None:
        """Evaluate rounds of probes until the derivatives are ready."""
        cdef Derivatives derivatives = self.descent.derivatives
        cdef double[::1] x = np.empty(derivatives.dim), outcome
        while derivatives.count:
            for index in range(derivatives.count):
                derivatives.write(index, &x[0])
                cost, values = self.function(np.array(x))
                outcome = np.append(values, 0.0)
                derivatives.observe(index, &x[0], cost, &outcome[0])
            derivatives.learn(self.descent.iterate)

    def model_step(self, double radius, pairs=()) -> tuple:
        """A new model's step and predicted decrease, after updates with these pairs.

        Each pair is a step and the change of the gradient over it.
        """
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
        return np.array(step), model.decrease(&step[0])


def run_step_control(
    StepControl control, double radius, PredictedReduction predicted, merit_at
) -> tuple:
    """The lengths that a control tries along one step, and its radius afterwards.

    It stops when the control accepts one, gives up, or wants a new step.
    """
    cdef Decision decision
    merits = {}
    control.begin(radius)
    control.start(predicted)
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
