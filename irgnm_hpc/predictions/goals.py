"""What new sensors are to make surer: functionals of q, each with the weight of its variance in one sum."""

from typing import NamedTuple

import numpy as np

from ..forward.curves import CurveUnknown
from ..forward.unknowns import FieldUnknown, Numbers
from ..linalg.points import node_coordinates
from ..parallel import Array, reduced
from ..problem.fields import bounding_box
from ..problem.penalty import Penalty
from ..step.field_penalty import FieldPenalty
from .posterior import Posterior

BOXES = 200  # about, over which a field is averaged


class Goals(NamedTuple):
    """They are scaled so that the sum of their present variances is the number of predictions or of unknowns.
    `covariances` are those of q with each."""

    rows: Array
    covariances: Array


def of_predictions(posterior: Posterior, rows: Array) -> Goals:
    """Each counts 1."""
    return _scaled(posterior, rows, np.arange(len(rows)))


def of_parameter(posterior: Posterior) -> Goals:
    """Each number counts 1, and so does the mean variance of each field's local averages."""
    parameter, blocks, owners = posterior.level.parameter, [], list[int]()
    for part in parameter.in_model:
        if isinstance(part, Numbers):
            rows = part.own(np.eye(len(part.labels)))
        elif isinstance(part, CurveUnknown):
            rows = part.own(part.knots.basis(part.knots.places).toarray())
        else:
            rows = _box_means(posterior, part) if isinstance(part, FieldUnknown) else np.empty((0, len(part.fixed)))
        owners += [len(owners) + number * isinstance(part, Numbers) for number in range(len(rows))]
        blocks += [parameter.only(part, row * ~part.fixed) for row in rows]
    return _scaled(posterior, np.array(blocks), np.array(owners))


def _scaled(posterior: Posterior, rows: Array, owners: Array) -> Goals:
    covariances = posterior.covariances(rows)
    totals = np.bincount(owners, reduced(posterior.level.comm, np.einsum("kn,kn->k", rows, covariances)))[owners]
    factors = 1 / np.sqrt(np.where(totals > 0, totals, np.inf))[:, None]
    return Goals(factors * rows, factors * covariances)


def _box_means(posterior: Posterior, field: FieldUnknown) -> Array:
    """Each times the root of its box's volume."""
    low, high = bounding_box(field.mesh)
    side = round(BOXES ** (1 / len(low)))
    corners = np.minimum(side * (node_coordinates(field.space) - low) / (high - low), side - 1).astype(int)
    inside = (
        np.ravel_multi_index(tuple(corners.T), (side,) * len(low), mode="clip") == np.arange(side ** len(low))[:, None]
    )
    mass = FieldPenalty(posterior.level, field, Penalty("l2")).hessian(field.prior).solver
    loads = mass.apply(1.0 * (inside & ~field.fixed))
    volumes = reduced(field.comm, np.sum(loads * inside, axis=1))
    return loads[volumes > 0] / np.sqrt(volumes[volumes > 0, None])
