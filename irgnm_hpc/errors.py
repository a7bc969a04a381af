"""The failures that callers tell apart."""


class InputError(ValueError):
    """The input is wrong. Raised on every rank alike, with a message that names the place and the cure."""


class SolveError(RuntimeError):
    """A PDE or a linear system could not be solved. Raised on every rank alike."""
