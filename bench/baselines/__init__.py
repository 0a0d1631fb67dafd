"""The baselines beside independent implementations: scores, and time."""
