"""The rules as arithmetic, without Firedrake: the choice of beta, the stop, and the theorem's conditions."""
