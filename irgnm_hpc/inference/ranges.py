"""The ranges of Matérn priors under which the data are most probable."""

from functools import partial
from typing import Any

from ..forward.context import Context
from ..forward.unknowns import FieldUnknown
from ..iterates.iterate import Iterate
from ..method.evidence import ONE_DEVIATION
from ..problem.fields import domain_size
from ..step.matern import ranges_of
from ..step.prior import Prior
from .assessment import least_cost

SHORTEST, LONGEST = 0.02, 4.0  # of the domain's size: beyond them a field is all but white, or all but constant
FACTOR = 2**0.5  # between the ranges that are tried


def with_likeliest_ranges(iterate: Iterate, variance: float | None, beta: float) -> Iterate:
    """Itself, unless another range that is to be found is more probable by over one standard deviation."""
    context = iterate.level.context
    size = domain_size(context.problem.mesh)

    def cost(found: Context, name: str, length: float) -> float:
        prior = Prior(iterate.level.in_context(found.having_found(name, range=length)), iterate.smoothing)
        return least_cost(iterate, prior, variance, beta)

    for part in iterate.level.parameter.fields:
        if part.stated.penalty and part.stated.penalty.range == "estimate":
            cost_of, best = partial(cost, context, part.name), float(ranges_of(part)[0])
            least = present = cost_of(best)
            for factor in (FACTOR, 1 / FACTOR):
                while SHORTEST <= best * factor / size <= LONGEST and (lower := cost_of(best * factor)) < least:
                    best, least = best * factor, lower
                if least < present:
                    break
            if present - least > ONE_DEVIATION:
                context = context.having_found(part.name, range=best)
    return iterate if context is iterate.level.context else iterate.in_context(context)


def matern_priors(answer: Iterate, variance: float) -> dict[str, Any]:
    """The summary's entry on their ranges and sizes, stated or found. `variance` is beta times that of the noise."""
    found, parts = {}, answer.level.parameter.parts
    for part, (_, weight, _) in zip(parts, answer.shared.prior.terms(), strict=True):
        if isinstance(part, FieldUnknown) and (penalty := part.stated.penalty) and penalty.range:
            std = penalty.std or (variance / weight) ** 0.5 or None
            found[part.name] = {"range": ranges_of(part).tolist(), "angle": penalty.angle or 0.0, "std": std}
    return {"priors": found} if found else {}
