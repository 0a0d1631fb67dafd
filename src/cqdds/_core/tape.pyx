"""The interpreter of compiled models.

A tape is a list of elementwise operations, which cqdds/_fit/trace records from a NumPy
function. Each operation is a vectorised loop over the points of one curve, so that the
cost of interpreting it is shared among them and its operands stay in the cache.

This module is compiled once for each instruction set. All give the same bits, since it
calls no mathematical library, fuses no operations and fixes the order of every sum.
"""

include "tape/elementary.pxi"
include "tape/kernels.pxi"
include "tape/interpreter.pxi"
include "tape/function.pxi"
include "tape/power_screen.pxi"
