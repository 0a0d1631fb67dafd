"""Which implementation of each part a descent uses. Nothing else names them.

    Problem                     Derivatives          Model        Step control
    cost, bounds alone          GradientDifferences  Bfgs (1)     LineSearch, refining
    cost, constraints           GradientDifferences  Bfgs         LineSearch
    residuals                   JacobianDifferences  GaussNewton  TrustRegion
    residuals, nonlinear        JacobianDifferences  GaussNewton  LineSearch
      constraints

(1) LimitedBfgs above MAX_DENSE_VARIABLES.

With `jac_sparsity`, GroupedDifferences replaces JacobianDifferences. With `jac`,
SuppliedDerivatives wraps the differences.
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


cdef bint may_step_in_logs(Context context) noexcept nogil:
    """Whether a descent on a plain cost may use the logarithms of its variables."""
    return (
        context.tuning.tries_logs
        and (context.domain.has_uninformative_bounds or context.domain.has_decade_bounds)
        and context.domain.dim <= MAX_DENSE_VARIABLES
        and context.residuals + context.constraints == 0
    )


cdef Derivatives new_derivatives(State state, Context context, Scaling scaling):
    cdef Derivatives differences
    if not context.residuals:
        differences = GradientDifferences(state, context, scaling)
    # The pattern says nothing of constraints, and merged probes could leave a polytope.
    elif context.task.sparsity is not None and has_bounds_alone(context):
        differences = GroupedDifferences(state, context, scaling)
    else:
        differences = JacobianDifferences(state, context, scaling)
    if context.supplied is None:
        return differences
    return SuppliedDerivatives(state, context, differences)


cdef Model new_model(
    State state, Context context, Derivatives derivatives, Point iterate
):
    """The model, with its subproblem if it needs one."""
    cdef bint is_large = derivatives.dim > MAX_DENSE_VARIABLES
    if is_large and not context.residuals and has_bounds_alone(context):
        return LimitedBfgs(state, derivatives, context.supplied is not None)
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
