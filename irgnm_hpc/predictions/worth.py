"""What each sensor is worth to the predictions, and what a new one would be, as shares of their variances."""

from typing import Any

import numpy as np

from ..linalg.points import INSIDE
from ..parallel import Array, reduced
from ..problem.cell_search import search_cells
from ..problem.data import Points
from ..problem.fields import bounding_box
from ..problem.planned import Planned
from ..problem.simplex import cell_vertices
from .errors import Errors
from .goals import of_predictions
from .outlook import Outlook, beside, planned_context

MOST_READINGS = 2000  # each takes a solve with the step's Hessian
PLACES = {1: 200, 2: 1200, 3: 3000}  # of the map, in the mesh's bounding box
DRAWS = 24  # for the part of a place's variance that the predictions do not explain


def of_sensors(errors: Errors) -> list[dict[str, Any]] | None:
    """By how much the variances would grow without each sensor, electrode or experiment: the mean of those shares.

    Leaving readings out is the same as giving each a free offset.
    """
    posterior, noise = errors.posterior, errors.posterior.level.context.noise
    count, root = len(posterior.weights), np.sqrt(posterior.weights)
    if count > MOST_READINGS or posterior.iterate.linearisation.jacobian.sizes.row_solves is None:
        return None
    offsets = root * noise.whitening(np.eye(count))
    left = offsets @ posterior.ask(lambda laplace: laplace.unexplained(offsets)).T
    shares = (2 * posterior.belief.variance) ** 0.5 / np.where(errors.plain_std > 0, errors.plain_std, np.inf)
    gains, found = offsets @ (root * errors.influence.images).T * shares, []
    for number in range(noise.origins.members.shape[0]):
        if len(own := noise.origins.readings(number)) < count:
            growth = np.sum(gains[own] * np.linalg.lstsq(left[np.ix_(own, own)], gains[own], rcond=1e-13)[0])
            found.append(noise.origins.described(number) | {"worth": float(growth / len(shares))})
    return sorted(found, key=lambda own: -own["worth"])


def of_new_sensor(errors: Errors) -> dict[str, Any] | None:
    """On a lattice, the mean share that one more reading would take off the variances. It is like the middle one of
    the commonest readings at points, and as late as the last."""
    posterior, level, data = errors.posterior, errors.posterior.level, errors.posterior.level.context.problem.data
    groups = [own for own in data.groups if isinstance(own, Points)]
    if not groups or not len(places := _lattice(level.mesh)):
        return None
    group = max(groups, key=len)
    first = sum(map(len, data.groups[: data.groups.index(group)]))
    middle = np.argsort(data.sigma[first : first + len(group)], kind="stable")[len(group) // 2]
    sigma = data.sigma[first + middle] * posterior.belief.variance**0.5
    like = {"component": group.component[middle], "experiment": group.experiment[middle], "quantity": group.quantity}
    planned = Planned(Points(places, **like), times=None if data.times is None else data.times.max())
    derivative = Outlook(beside(level, planned_context(level.context, planned)), posterior.iterate.state.q).derivative

    goals, draws = of_predictions(posterior, errors.outlook.derivative.rows), posterior.draws(DRAWS)
    crosses, readings = np.split(derivative(np.vstack([goals.covariances, draws])), [len(goals.rows)])
    among, drawn = (reduced(level.comm, own @ goals.rows.T) for own in (goals.covariances, draws))
    slopes = np.linalg.lstsq(among, crosses, rcond=1e-6)[0]
    variances = np.sum(slopes * crosses, axis=0) + np.mean((readings - drawn @ slopes) ** 2, axis=0)
    return {"points": places, "worth": np.mean(crosses**2, axis=0) / (variances + sigma**2), "sigma": sigma}


def _lattice(mesh: Any) -> Array:
    """Its points within the mesh. They are a little off centre, to miss any point load."""
    low, high = bounding_box(mesh)
    side = round(PLACES[len(low)] ** (1 / len(low)))
    points = low + (high - low) * (np.indices((side,) * len(low)).reshape(len(low), -1).T + 0.4987) / side
    return points[reduced(mesh.comm, 1 * (search_cells(cell_vertices(mesh), points)[2] <= INSIDE)) > 0]
