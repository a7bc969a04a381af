"""From a resistivity survey to an ordinary case: its mesh, its wavenumbers and its tables."""
