"""Published methods to compare a new one with: DE, L-SHADE, jSO, CMA-ES and grey wolf.

Each follows its paper, and none is tuned. All compare points by Deb's feasibility rules:
less constraint violation wins, and then lower cost.
"""

include "baselines/baseline.pxi"
include "baselines/evolution.pxi"
include "baselines/de.pxi"
include "baselines/lshade.pxi"
include "baselines/jso.pxi"
include "baselines/gwo.pxi"
include "baselines/cmaes_parameters.pxi"
include "baselines/cmaes.pxi"
