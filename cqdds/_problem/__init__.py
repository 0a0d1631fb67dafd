"""What is to be minimised: variables, objectives, constraints, benchmarks."""
