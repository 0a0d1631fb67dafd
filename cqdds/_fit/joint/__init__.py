"""The parts of `fit_joint`.

`inputs` reads its arguments, and `model` joins the data sets into one problem for the
solver. `search` finds the best fit with the solver's help. `result` is the `JointFit`,
which `report` puts into words.
"""
