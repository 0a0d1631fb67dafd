"""Fitting: five public functions on one solver.

Faces: `least_squares`, `curve_fit`, `fit`, `fit_many` and `fit_joint` check their
`arguments`, state a problem, solve it, and put the solution's diagnostics into words with
`messages`.

The problem: `problems` joins `data`, `parameters`, `residuals`, `priors` and a
`likelihood`. `containers` reads the user's arrays, and `flat` deals with gaps and complex
numbers.

The solver: `solve(problem, budget)` returns a `solution`. It makes one or more runs of
the engine, each a `stage`. `curve` tells the engine what it needs to know of the data,
and `covariance` gives the errors.

Results: `result` is the `Fit`, which is an `estimate` with its `profile`, `propagation`
of errors, `report` and `plot`. It is stored as `pickling` describes, and `legacy` reads
the pickles of release 0.3.0.

`batch` fits many curves at once, `joint` fits several data sets together, and `trace`
compiles models.
"""
