"""The interface between a descent and its source of derivatives.

A source never calls the objective. It asks for points, called probes, which the descent
puts in its batches. The descent, the models and the subproblem know only this class.

The order of calls:

1. `begin`, when a descent starts and whenever its coordinates change.
2. `request` asks for the derivatives at a point, and sets `count`, from 0 to 2 n + 1.
3. Each probe is read with `write`, and its result is given to `observe`, in any order.
4. `learn` returns True if the derivatives are ready, and `count` is then 0. Otherwise it
   has set `count` for another round, which continues at 3.
5. When the descent stalls it calls `refine`, which may ask for probes as `request` does.

A request may be speculative, at a trial point that is then rejected. The descent calls
`cancel` in place of `learn`, and goes on using the earlier derivatives. So `request`,
`write` and `observe` must not change `gradient` or `jacobian`.

A source that `reads_trials` is shown each best trial with `keep`, and is never asked to
speculate. If the request is then for that trial, it may need no probes at all.

What a source guarantees:

- Derivatives are with respect to the coordinates of `scaling`: for a variable in
  logarithms they are x_j ∂/∂x_j. A derivative that could not be found is 0, and so is
  that for an integer variable.
- `gradient` and the first `outputs` columns of `jacobian` are filled. With residuals, so
  are `absolute_errors` and `relative_errors`; the latter are NaN until then.
- The arrays are never replaced, because the subproblem keeps a view of `jacobian`.
- Probes lie within the bounds and the linear constraints.
- Whatever must survive from one batch to the next is registered with the `State`.

A source may correct the sizes in `scaling` during `learn`.
"""

from libc.math cimport NAN, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport fill_row
from cqdds._core.local cimport Point, Scaling, StallInfo
from cqdds._core.schedule cimport Context

# The relative rounding error that a cost is assumed to have: about 50 machine epsilons.
cdef double COST_ROUNDING = 1e-14
# Rounding x changes the cost too, but x is rounded only once, so that has less weight.
cdef double VARIABLE_ROUNDING_WEIGHT = 0.1


cdef class Derivatives:
    def __init__(self, State state, Context context, Scaling scaling) -> None:
        cdef Py_ssize_t dim = scaling.dim
        self.scaling = scaling
        self.dim = dim
        self.residuals = context.residuals
        self.outputs = context.residuals + context.constraints
        self.gradient = state.row("derivatives.gradient", dim)
        # One spare column, so that a row has an address even without outputs.
        self.jacobian = state.reals("derivatives.jacobian", (dim, self.outputs + 1))
        self.absolute_errors = state.row("derivatives.absolute_errors", dim)
        self.relative_errors = state.row("derivatives.relative_errors", dim)
        state.real("derivatives.noise", &self.noise, 0)
        state.count("derivatives.count", &self.count, 0, 0, 2 * dim + 1)

    cdef void begin(self, bint is_guess) noexcept nogil:
        """Forget earlier points. If `is_guess`, the sizes may be wrong by decades."""
        self.noise = 0.0
        fill_row(&self.gradient[0], 0.0, self.dim)
        fill_row(&self.relative_errors[0], NAN, self.dim)

    cdef void request(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        """Ask for the derivatives at x, which may not have been evaluated yet.

        `near` is an evaluated point at or near x. `curvatures` is the diagonal of the
        model's Hessian, or NULL if a new model will be built from these derivatives.
        """

    cdef void cancel(self) noexcept nogil:
        """Withdraw the probes that were asked for."""
        self.count = 0

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        """Write the probe with this index, which is below `count`."""

    cdef bint reads_trials(self) noexcept nogil:
        """Whether the user's derivatives are to be evaluated with each trial."""
        return False

    cdef void keep(self, const double* x) noexcept nogil:
        """Store the user's derivatives at a trial that has just arrived, and is best."""

    cdef bint wants_derivatives(self) noexcept nogil:
        """Whether they are to be evaluated with the probes."""
        return False

    cdef void observe(
        self, Py_ssize_t index, const double* x, double cost, const double* outcome
    ) noexcept nogil:
        """Store a probe's result. `outcome` is NULL if the probe was not evaluated."""

    cdef bint learn(self, Point at) noexcept nogil:
        """Use the probes' results, and return whether the derivatives are ready.

        `at` is the point of the request, which has been evaluated by now.
        """
        return True

    cdef bint refine(
        self, Point at, const double* curvatures, StallInfo stall
    ) noexcept nogil:
        """Ask for probes that may give better derivatives at the iterate.

        Return False if there is no prospect of that, which ends the descent.
        """
        return False

    cdef double error_at(self, Point at) noexcept nogil:
        """The absolute error to expect in a cost near a point.

        It is the noise, or COST_ROUNDING (|f| + w Σ |g_j x_j|) if that is larger, where
        w is VARIABLE_ROUNDING_WEIGHT.
        """
        cdef double sensitivity = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            sensitivity += fabs(self.gradient[j]) * self.scaling.magnitude(j, at.x[j])
        return max(
            self.noise,
            COST_ROUNDING * (fabs(at.cost) + VARIABLE_ROUNDING_WEIGHT * sensitivity),
        )

    cdef double second_derivative(self, Py_ssize_t j, double error) noexcept nogil:
        """∂²f / ∂x_j², or NaN if it is unknown or this error in f could explain it."""
        return NAN

    cdef bint is_on_plateau(self, Point at) noexcept nogil:
        """Whether there is no evidence that the cost varies at all near the iterate."""
        return False
