"""Pools that apply a function to items: processes, executors, Dask and plain maps."""
