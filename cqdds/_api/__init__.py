"""The public ways to start a run."""
