"""The base classes of methods and objectives, and the driver that joins them.

Each file may use what the files before it define. Start reading at `driver.pxi`.
"""

include "engine/arrays.pxi"
include "engine/bounds.pxi"
include "engine/loss.pxi"
include "engine/method.pxi"
include "engine/objective.pxi"
include "engine/feasibility.pxi"
include "engine/variables.pxi"
include "engine/timer.pxi"
include "engine/driver.pxi"
