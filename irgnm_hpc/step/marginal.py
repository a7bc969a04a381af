"""What the data say of a few entries of q, once all others have adapted: the Schur complement of a step's Hessian."""

from dataclasses import dataclass

import numpy as np

from ..forward.state import State
from ..parallel import Array, reduced
from .laplace import Laplace
from .linearisation import Linearisation
from .prior import Prior

PINNED = 1e8  # times the data's weight on an entry


@dataclass(frozen=True)
class Marginal:
    """Each of the `directions` adds 1 to its entry, and lets the others undo what they can of that. Along them the
    readings change by the `images`, and S + R / beta has this `gradient` and `hessian`. R leaves the entries out."""

    directions: Array
    images: Array
    weights: Array  # of the readings
    gradient: Array
    hessian: Array
    slopes: Array  # how far each entry alone moves the residuals

    def of_first(self, count: int, precisions: Array | None = None) -> "Marginal":
        """The other entries are held, or else adapt too under these `precisions`."""
        mixed, ridge = np.eye(len(self.gradient))[:count], np.zeros(len(self.gradient))
        if precisions is not None:
            ridge[count:] = precisions
            mixed[:, count:] = -np.linalg.solve(
                (self.hessian + np.diag(ridge))[count:, count:], self.hessian[count:, :count]
            ).T
        hessian = mixed @ (self.hessian + np.diag(ridge)) @ mixed.T
        return Marginal(
            mixed @ self.directions,
            mixed @ self.images,
            self.weights,
            mixed @ self.gradient,
            hessian,
            self.slopes[:count],
        )


def marginal(
    state: State, linearisation: Linearisation, prior: Prior, beta: float, units: Array, levels: Array
) -> Marginal:
    """`units` has a row for each entry, with a 1 there. The rows of `levels` follow them, and are changes of q and of
    its prior together. Each row takes a PDE solve, and beside a field a KKT solve."""
    comm, loss, r = state.level.comm, state.level.context.loss, state.residuals
    rows = np.concatenate([units, levels])
    weights, columns, others = loss.curvature(r, 0 * r), linearisation.jacobian(rows), ~units.any(axis=0)
    directions, images, gradient, hessian = rows, columns, 0.0, 0.0
    if state.level.parameter.free_count > len(units):
        precision = prior.touching_precision(state.p, PINNED * beta * (columns[: len(units)] ** 2 @ weights) @ units)

        def question(laplace: Laplace) -> tuple[Array, Array]:
            solutions = (laplace.solve(0 * state.q, weights * own, rtol=1e-6)[:2] for own in columns)
            return tuple(map(np.array, zip(*solutions, strict=True)))  # type: ignore[return-value]

        undoing, undone = linearisation.ask(weights, precision, beta, question, statistical=True)
        undoing *= others
        directions, images = rows - undoing, columns - undone
        # As a sum of squares, the Hessian has only the square of the solves' error.
        gradient = -reduced(comm, undoing @ prior.gradient(state.p)) / beta
        hessian = reduced(comm, undoing @ np.transpose([precision.exact(own) for own in undoing])) / beta
    gradient, hessian = gradient + images @ loss.gradient(r), hessian + images * weights @ images.T
    return Marginal(directions, images, weights, gradient, hessian, np.linalg.norm(columns, axis=1))
