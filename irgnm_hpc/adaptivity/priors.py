"""The plain p under the enriched penalty, for the estimators.

A Matérn penalty squares a second derivative, which the kinks of the plain p would dominate in the enriched space. So
it is taken as two equations of second order, for p and for its source f, and each has a residual of its own.
"""

import numpy as np

from ..parallel import Array
from ..step.matern import MaternPenalty
from ..step.prior import Prior
from .enrichment import ParameterPair


class PriorResiduals:
    def __init__(self, plain: Prior, enriched: Prior, parameters: ParameterPair, p: Array) -> None:
        self.gradient = enriched.gradient(embedded := parameters.up(p))
        self._sources = []
        for (own, _, at), (rich, weight, place), pair in zip(
            plain.terms(), enriched.terms(), parameters.pairs, strict=True
        ):
            if pair and isinstance(own, MaternPenalty) and isinstance(rich, MaternPenalty):
                source = pair.up(own.source(p[at]))
                self.gradient[place] = 2 * weight * rich.operator.apply(source)
                residual = 2 * weight * (rich.operator.apply(embedded[place]) - rich.mass.apply(source))
                self._sources.append((pair, residual, rich, place))

    def cells(self, weight: Array) -> Array | float:
        """What the sources' equations add to the product of `gradient` with this enriched weight."""
        terms = [pair.weigh(residual, rich.source(weight[place])) for pair, residual, rich, place in self._sources]
        return np.sum(terms, axis=0)


def unresolved_energy(enriched: Prior, parameters: ParameterPair, p: Array) -> Array:
    """By cell, the penalty on the part of an enriched p that the plain spaces cannot hold."""
    cells = parameters.spread(0 * p, p)
    for (penalty, weight, place), pair in zip(enriched.terms(), parameters.pairs, strict=True):
        if pair and isinstance(penalty, MaternPenalty):
            rest = pair.beyond_plain(penalty.source(p[place]))
            cells += weight * pair.spread(penalty.mass.apply(rest), rest)
        elif pair:
            rest = pair.beyond_plain(p[place])
            cells += weight * pair.spread(penalty.gradient(rest), rest) / 2
    return cells
