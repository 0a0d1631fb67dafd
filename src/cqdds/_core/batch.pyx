"""The compiled part of `fit_many`: many small fits that advance together.

One call of a broadcasting model evaluates a trial point of every curve, so Python's
overhead is shared among them all. The search around these descents is in Python, in
cqdds/_fit/batch.
"""

include "batch/step.pxi"
include "batch/descents.pxi"
include "batch/rules.pxi"
