"""Compiles a NumPy model to a tape, which the core's `Tape` runs without Python.

1. `model` calls the user's function with a `tracer` for each parameter. The tracers
   record its NumPy `operations` in a `graph`. Whatever depends on `x` alone is computed
   by NumPy in that call, and enters the graph as a constant.
2. `derivatives` extends the graph by the columns of the Jacobian.
3. `program` orders the nodes that are needed, and gives each a place in memory.

`jit` is the interface to the public functions. It decides whether to compile, and falls
back to plain calls.
"""
