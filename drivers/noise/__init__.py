"""A seeded study of the stopping rules and the error bars. See README.md."""
