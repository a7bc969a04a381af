"""One Gauss-Newton step: the KKT system, its preconditioner, the penalty and the bounds."""
