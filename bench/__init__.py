"""Speed and quality measurements; run them from the repository root."""
