"""The compiled part of `fit_many`: many small fits that advance together.

One call of a broadcasting model evaluates a trial point of every curve, so Python's
overhead is shared among them all. A compiled model needs no Python, and each curve then
makes its whole descent in turn. The search around these descents is in cqdds/_fit/batch.
"""

include "batch/step.pxi"
include "batch/block_tape.pxi"
include "batch/descents.pxi"
include "batch/rules.pxi"
