"""Whether each quantity can be read and differentiated."""

import numpy as np
import ufl

from ..errors import InputError
from ..forward.level import Level
from ..problem.data import quantity_name
from ..problem.user_code import blamed
from .tags import check_measures


def check_quantities(level: Level) -> None:
    if (quantities := level.pde.quantities) is None:
        return
    x, data = level.experiments.variables, level.context.problem.data
    for asked in level.context.plan.quantities:
        who = f"The quantity {quantity_name(asked.quantity)}"
        try:
            with blamed(who):
                if isinstance(stated := quantities.stated(asked), ufl.Form):
                    check_measures(stated, level.mesh, who)
                if {x.u, *x.q}.isdisjoint(ufl.algorithms.extract_coefficients(stated)):
                    raise InputError(f"{who} depends neither on q nor on u. Take u apart with split(u) or u[i].")
                quantities.reader(asked).values(np.zeros(1, int))  # UFL finds some mistakes only when it compiles
        except InputError as error:
            raise InputError(f"{data.place(int(asked.readings[0]))}: {error}") from None
