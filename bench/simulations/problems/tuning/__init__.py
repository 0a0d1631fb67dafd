"""The problems on which constants may be chosen."""
