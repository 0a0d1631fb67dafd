"""Pools that apply a function to items: processes, executors, Dask and plain maps.

`pool` defines the interface, and each `*_pool` module implements it for one kind of
workers. `backends` chooses among them from the user's `workers` argument. A pool returns
an exception as a `Failure` (see `attempts`), and knows nothing of the run that it serves.
"""
