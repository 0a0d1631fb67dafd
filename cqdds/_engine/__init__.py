"""One run: its plan, loop, dispatch, failures, monitors and result."""
