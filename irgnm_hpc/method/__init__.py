"""The paper's arithmetic, without Firedrake."""
