"""A seeded study of whether the verdicts on ordinary problems are true. See README.md."""
