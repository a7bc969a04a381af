"""The iteration: the choice of beta, the descent within the trust region, and the ways out of an impasse."""
