"""The global search for a least-squares fit: when a fit is done, and where else to look.

A fit begins with a Levenberg-Marquardt descent from the user's guess. If the residuals of
that minimum look like noise and little of the data is unexplained, the fit is done.
Otherwise it runs rounds of a wider search. Each round is a residual-guided restart, which
moves some terms of the model to where the residuals need them, and a descent from there.
`policy.pxi` ties the parts together, and is the place to begin reading.

The tuned values are in `_methods/fit_tuning.py`. The files are included in the order of
their dependencies.
"""

# What every kind of fit shares.
include "fitting/tuning.pxi"
include "fitting/rules.pxi"
include "fitting/curve_residuals.pxi"
include "fitting/covariance.pxi"

# The analysis of residuals.
include "fitting/periodogram.pxi"
include "fitting/pattern.pxi"

# The search for a better start.
include "fitting/variable_projection.pxi"
include "fitting/candidates.pxi"
include "fitting/linearity.pxi"
include "fitting/term_step.pxi"
include "fitting/guided_restart.pxi"

# The policy and its parts.
include "fitting/origin.pxi"
include "fitting/diagnosis.pxi"
include "fitting/best_minimum.pxi"
include "fitting/symmetric_solutions.pxi"
include "fitting/start_queue.pxi"
include "fitting/stopping_rule.pxi"
include "fitting/early_termination.pxi"
include "fitting/policy.pxi"
