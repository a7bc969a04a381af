"""The public functions, and what surrounds a run: its folder, signals and report."""
