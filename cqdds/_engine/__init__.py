"""One run: its loop, workers, monitors and result."""
