"""The default method's schedule, and the parts that its searches and policies share.

The default method runs several local and global searches on one budget. Three kinds of
object divide the work:

- A `Search`, such as a descent or CMA-ES, proposes batches of points, learns from their
  results and says why it ends. It knows nothing of the other searches.
- A `Policy` decides which search begins next, where it starts, whether it is worth
  continuing, and when the whole run is done.
- The `Schedule` is the `Method` that the driver sees. It hands out the points of the
  active searches, returns each result to its owner, and keeps the `Archive` of minima.

All of them draw and repair points through the `Domain`, which knows the bounds, the
integer variables (`Grid`) and the linear constraints (`Polytope`).
"""

include "schedule/grid.pxi"
include "schedule/polytope.pxi"
include "schedule/domain.pxi"
include "schedule/archive.pxi"
include "schedule/supplied.pxi"
include "schedule/history.pxi"
include "schedule/search.pxi"
include "schedule/coordinate.pxi"
include "schedule/cache.pxi"
include "schedule/unboundedness.pxi"
include "schedule/pool.pxi"
include "schedule/log.pxi"
include "schedule/policy.pxi"
include "schedule/schedule.pxi"
