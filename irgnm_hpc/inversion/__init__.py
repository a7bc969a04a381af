"""The iteration: its start, its driver, the line search, and its conclusion."""
