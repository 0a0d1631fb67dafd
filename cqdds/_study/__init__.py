"""Studies: many trials of many methods on many problems."""
