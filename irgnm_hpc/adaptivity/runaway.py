"""Refinement that does not shrink the estimate that asks for it."""

from dataclasses import dataclass, field

# A first-order error in 3D, the slowest that is worth following, halves when the unknowns grow eightfold.
GROWTH, LEAST_FALL = 8.0, 0.7
FEWEST_REFINEMENTS = 3
SMALL_MESH = 20_000  # unknowns: below this, estimates often grow as a mesh first comes to see a feature
MOST_REFINEMENTS = 12  # at one spot they add few unknowns, but make cells 4,000 times smaller

_STATE_CAUSES = (
    "a sensor on a point where the state is singular, such as a corner or a jump in the boundary values; a PDE "
    "without a stable solution, as with a coefficient that reaches zero or a missing boundary condition; or a state "
    "space that is unstable for this PDE"
)
_STEP_CAUSES = (
    "a penalty too weak for point readings, so that the parameter grows spikes (use h1 or tv); a parameter that "
    "leaves the range in which the PDE is stable (set bounds); or a sigma far below the real noise"
)
_CHECK_CAUSES = (
    "a form that depends on the cell size and has no limit as the cells shrink, or known data that are singular or "
    "finer than any affordable mesh"
)
_CAUSES = {"eta3": _STATE_CAUSES, "eta_constants": _STATE_CAUSES, "check": _CHECK_CAUSES}


@dataclass
class RunawayWatch:
    """Follows each estimate over the refinements within one Newton step."""

    _attempts: dict[tuple[int, str], list[tuple[int, float]]] = field(default_factory=dict)

    def verdict(self, step: int, estimator: str, state_dofs: int, excess: float) -> str | None:
        """Note an estimate that is `excess` times its limit. Returns why to give up refining, or None to go on."""
        if estimator == "check":  # the mesh is about to show the estimators what they have missed, so they may grow
            self._attempts = {key: own for key, own in self._attempts.items() if key[1] == "check"}
        attempts = self._attempts.setdefault((step, estimator), [])
        attempts.append((state_dofs, excess))
        for first, (dofs, _) in enumerate(attempts[:-FEWEST_REFINEMENTS]):
            since, middle = attempts[first:], (first + len(attempts)) // 2
            at_one_spot = len(since) > MOST_REFINEMENTS and state_dofs < GROWTH / 2 * dofs
            grown = state_dofs > max(GROWTH * dofs, SMALL_MESH) or at_one_spot
            # Estimates scatter, so the best of the later half is held against the best of the earlier.
            earlier, later = (min(own for _, own in half) for half in (attempts[first:middle], attempts[middle:]))
            if grown and later > LEAST_FALL * earlier and excess > LEAST_FALL * since[0][1]:
                causes = _CAUSES.get(estimator, _STEP_CAUSES)
                return (
                    f"{len(since) - 1} refinements, from {dofs:,} to {state_dofs:,} unknowns, did not shrink the "
                    f"estimated error. The likely cause is {causes}."
                )
        return None
