"""Many small fits that advance together, so that a call of the model serves all."""

include "batch/step.pxi"
include "batch/descents.pxi"
include "batch/noise.pxi"
