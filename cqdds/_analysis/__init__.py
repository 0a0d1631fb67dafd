"""Statistics and tables of trials, and reading trials from result files."""
