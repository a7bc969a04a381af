"""Forms integrated by NumPy where a compiled kernel would not earn its making."""
