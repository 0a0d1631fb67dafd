"""The policy for a cost: which search is next, where it starts, and when all is done."""

include "portfolio/budget_shares.pxi"
include "portfolio/starts.pxi"
include "portfolio/evidence.pxi"
include "portfolio/portfolio.pxi"
