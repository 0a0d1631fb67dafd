"""Each method's settings, and their table."""
