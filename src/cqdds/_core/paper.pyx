"""C-QDDS, the eight algorithms that its paper compares it with, and its 23 functions.

The paper is Sengupta, Basak and Peters, "Chaotic Quantum Double Delta Swarm Algorithm
using Chebyshev Maps" (2019). Equation, table and section numbers in this module are
that paper's. Begin with `qdds.pxi`, which states its Algorithm 1 line by line.
"""

include "paper/well.pxi"
include "paper/deltas.pxi"
include "paper/maps.pxi"
include "paper/qdds.pxi"
include "paper/population.pxi"
include "paper/particles.pxi"
include "paper/sca.pxi"
include "paper/dfa.pxi"
include "paper/alo.pxi"
include "paper/woa.pxi"
include "paper/fa.pxi"
include "paper/qpso.pxi"
include "paper/pso.pxi"
include "paper/functions.pxi"
