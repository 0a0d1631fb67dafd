"""Which implementation of each part a descent uses. Nothing else names them.

    Problem                     Derivatives          Model        Step control
    cost, bounds alone          GradientDifferences  Bfgs (1)     LineSearch, refining
    cost, constraints           GradientDifferences  Bfgs         LineSearch
    residuals                   JacobianDifferences  GaussNewton  TrustRegion
    residuals, nonlinear        JacobianDifferences  GaussNewton  LineSearch
      constraints

(1) LimitedBfgs above MAX_DENSE_VARIABLES.
"""

from cqdds._core.base cimport State
from cqdds._core.local cimport (
    Derivatives,
    Model,
    Point,
    Scaling,
    StepControl,
    Subproblem,
    TrustRegion,
)
from cqdds._core.schedule cimport Context

# Above this many variables, factorising a dense Hessian at every step is too slow.
cdef Py_ssize_t MAX_DENSE_VARIABLES = 100


cdef bint has_bounds_alone(Context context) noexcept:
    return not context.constraints and context.domain.polytope is None


cdef Derivatives new_derivatives(State state, Context context, Scaling scaling):
    if context.residuals:
        return JacobianDifferences(state, context, scaling)
    return GradientDifferences(state, context, scaling)


cdef Model new_model(
    State state, Context context, Derivatives derivatives, Point iterate
):
    """The model, with its subproblem if it needs one."""
    cdef bint is_large = derivatives.dim > MAX_DENSE_VARIABLES
    if is_large and not context.residuals and has_bounds_alone(context):
        return LimitedBfgs(state, derivatives)
    subproblem = Subproblem(state, context, derivatives, iterate)
    if context.residuals:
        return GaussNewton(state, derivatives, subproblem, context.loss)
    return Bfgs(state, derivatives, subproblem)


cdef StepControl new_step_control(State state, Context context):
    # Constraints may need the whole of a step, which a trust region would not allow.
    if context.residuals and not context.constraints:
        return TrustRegion(state)
    # A step that is longer than the subproblem's could leave the feasible set.
    return LineSearch(state, has_bounds_alone(context))
