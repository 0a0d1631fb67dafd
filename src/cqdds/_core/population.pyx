"""The default method's searches that sample populations: CMA-ES and L-SHADE.

There are three searches, and each works in the unit cube.

- `Cmaes` is one run of CMA-ES. It joins a `Distribution`, which is the algorithm itself,
  to a `MeritFunction` for constraints and a `Termination` test.
- `NoisySearch` is the whole search for a noisy cost: a schedule of restarts. It has a
  `NoisyCmaes`, which is built from the same three parts.
- `LShade` is one run of L-SHADE, an adaptive differential evolution.

A file may use only those that are included before it, here or in population.pxd.
"""

# CMA-ES.
include "population/well_step.pxi"
include "population/correlation.pxi"
include "population/parameters.pxi"
include "population/distribution.pxi"
include "population/lagrangian.pxi"
include "population/merit.pxi"
include "population/termination.pxi"
include "population/survey.pxi"
include "population/cmaes.pxi"


# Noisy costs.
include "population/noise.pxi"
include "population/resampling.pxi"
include "population/value_update.pxi"
include "population/noisy_cmaes.pxi"
include "population/window_growth.pxi"
include "population/scale_probe.pxi"
include "population/restoration.pxi"
include "population/measurement.pxi"
include "population/noisy_search.pxi"

# Differential evolution.
include "population/members.pxi"
include "population/success_history.pxi"
include "population/lshade.pxi"
