"""Other programs' files, as arrays."""
