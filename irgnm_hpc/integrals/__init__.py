"""From forms to numbers, arrays and matrices: by NumPy, by dense products, or by a compiled kernel."""
