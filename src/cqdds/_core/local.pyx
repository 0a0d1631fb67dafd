"""The descent: a Newton-type local search, and the parts that it is made of.

It is a quasi-Newton method for a plain cost, SQP under nonlinear constraints, and the
Levenberg-Marquardt method for residuals. One loop (descent.pxi) serves all three:

1. `Derivatives` gives the gradient and the Jacobian: the user's, or by differences.
2. A `Model` builds a quadratic from them, and `Subproblem` finds its minimum within the
   bounds, the linearised constraints and a radius. That is the step.
3. Trial points along the step are evaluated, and are compared by the `Merit` function.
4. A `StepControl` accepts a trial, asks for another, or gives up.
5. If no step decreases the merit, the derivatives are refined or the descent ends.

Notation throughout: x is the iterate, with n variables; f is the cost and g its gradient;
r are the residuals and c the constraints; J is a Jacobian; p is a step; and s_j is the
typical size of variable j. The outcome of a point is the vector (r, c). Steps and
derivatives are in the coordinates of `Scaling`: each variable, or its logarithm.

The files share one namespace. Each uses only local.pxd and the files above it.
"""

include "local/point.pxi"
include "local/scaling.pxi"

# Derivatives.
include "local/derivatives.pxi"
include "local/differences.pxi"
include "local/gradient.pxi"
include "local/jacobian.pxi"
include "local/grouped.pxi"
include "local/derivative_check.pxi"
include "local/supplied.pxi"

# The step.
include "local/qp_solver.pxi"
include "local/working_set.pxi"
include "local/subproblem.pxi"
include "local/model.pxi"
include "local/secant_diagonal.pxi"
include "local/quasi_newton.pxi"
include "local/gauss_newton.pxi"
include "local/correction.pxi"

# Its acceptance.
include "local/merit.pxi"
include "local/step_control.pxi"
include "local/line_search.pxi"
include "local/trust_region.pxi"

# The loop.
include "local/assembly.pxi"
include "local/termination.pxi"
include "local/descent.pxi"

include "local/inspection.pxi"
