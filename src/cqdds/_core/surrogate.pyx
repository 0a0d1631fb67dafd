"""The surrogate search: a local Gaussian process in a trust region.

It is meant for costs that are slow to evaluate, and may be inexact. It spends about a
millisecond on choosing each point, and in return uses every evaluation near the best one,
needs no small differences, and treats integers and categories directly. It is in the
family of TuRBO (Eriksson et al., 2019). To choose one point, it

1. selects the evaluated points nearest to the centre, which is the best point so far
   (`TrainingSet`), in coordinates that it learns (`Metric`);
2. fits a Gaussian process to their transformed costs, and to each constraint, and
   improves its hyperparameters by a step (`SurrogateModel`, `GaussianProcess`);
3. maximises the expected improvement times the probability of feasibility, less a penalty
   for leaving the trust region (`Acquisition`, `Maximiser`).

`SurrogateSearch` runs that loop, and adapts the radius. The training set has a fixed
size, so neither the time nor the memory for a point grows with the length of the run.
"""

include "surrogate/tuning.pxi"
include "surrogate/cholesky.pxi"
include "surrogate/process.pxi"
include "surrogate/metric.pxi"
include "surrogate/training.pxi"
include "surrogate/model.pxi"
include "surrogate/acquisition.pxi"
include "surrogate/subproblem.pxi"
include "surrogate/maximiser.pxi"
include "surrogate/region.pxi"
include "surrogate/correction.pxi"
include "surrogate/replication.pxi"
include "surrogate/resolution.pxi"
include "surrogate/search.pxi"
