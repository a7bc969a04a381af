"""The linearised problem: its prior, the solvers of its KKT system, a Gauss-Newton step, and the posterior."""
