"""Checks of the input against its mesh, which refuse it or warn of it before any long work."""
