"""The policy for a scalar cost: a portfolio of searches that share one budget.

No one search suits every problem. A quasi-Newton descent is the fastest on a smooth cost
and useless on a rough one, and CMA-ES is the reverse. So the portfolio gives each kind of
search a share of the evaluations (`BudgetShares`), restarts descents from several kinds
of point (`DescentStarts`), refines any incumbent that has not converged, and gathers the
evidence that no better minimum remains (`Evidence`). It turns to the surrogate search
when the budget is small or the cost is inexact (`SurrogateRules`, `NoiseTest`). With a
supplied gradient, most descents are hops between minima (`BasinHopping`).
"""

include "portfolio/rules.pxi"
include "portfolio/budget_shares.pxi"
include "portfolio/symmetry.pxi"
include "portfolio/hopping.pxi"
include "portfolio/starts.pxi"
include "portfolio/evidence.pxi"
include "portfolio/noise_test.pxi"
include "portfolio/surrogate_rules.pxi"
include "portfolio/simple_policies.pxi"
include "portfolio/portfolio.pxi"
