"""Checkpoints and the study store."""
