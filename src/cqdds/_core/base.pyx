"""The foundations of a run: its saved state, its random numbers and its search box."""

include "base/state.pxi"
include "base/seeds.pxi"
include "base/stream.pxi"
include "base/box.pxi"
