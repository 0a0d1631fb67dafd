"""From trials to tables, and from files to trials."""
