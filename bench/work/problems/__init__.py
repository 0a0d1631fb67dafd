"""The problems of each part: those reported, and others to tune on."""
