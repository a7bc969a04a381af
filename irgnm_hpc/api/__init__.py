"""Runs and their results, as Python and the command line offer them."""
