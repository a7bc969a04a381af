"""The paper's theorems and estimators in numbers. docs/theory.md shows the results."""
