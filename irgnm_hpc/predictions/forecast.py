"""A run's predictions, as its summary has them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import SolveError
from ..forward.level import Level
from ..forward.unknowns import FieldUnknown, Numbers
from ..inversion.run import Run
from ..inversion.sequel import Additions
from ..parallel import Array, reduced
from ..problem.data import Points
from ..problem.origins import Origins
from ..problem.planned import Planned
from ..words import counted
from . import worth
from .outlook import Outlook, beside, planned_context, seeing_its_data
from .posterior import Belief, belief_of
from .resolving import Resolver
from .sampling import spread

COLUMNS = ("value", "std", "numerical_error", "prior_std", "low", "high", "nonlinear")
AT_A_POINT = 2.0  # times the degrees' gap in a field's std: there it converges slowly, and both miss much the same
NO_BARS = "The predictions have no error bars, since {}. Their numerical error is that at the answer's parameter."
UNTRUSTED = "The run has not converged, so the predictions' error bars may be too small."
BY_DISCREPANCY = (
    "The discrepancy principle chose beta, so the predictions' error bars are rough. State the prior's std."
)
NO_VARIANCE = (
    "only a Matérn prior gives the parameter a finite variance at a point, so this std depends on the mesh. Use that "
    "prior, or predict a mean over a region."
)
UNRESOLVED = (
    "refinement could not bring the numerical error under a fifth of the std, or resolve the std itself. Raise "
    "refinement.max_dofs, or move the prediction away from where the state is singular."
)
NONLINEAR = (
    "the posterior's samples show that the linearisation fails. The std is their distance from the value, and low and "
    "high are their quantiles."
)


class Forecast:
    """A run's sequel. With `worths` it also tells what the sensors are worth."""

    def __init__(self, planned: Planned, worths: bool) -> None:
        self._planned, self._worths = planned, worths

    def check(self, level: Level) -> None:
        self._context = planned_context(level.context, self._planned)

    def __call__(self, run: Run, converged: bool) -> Additions:
        try:
            with run.ledger.phase("predictions"):
                level, scan = seeing_its_data(beside(run.iterate.level, self._context), run.meshes)
                answer = run.iterate
                if level.mesh is not answer.level.mesh:
                    answer = answer.on(Level(answer.level.context, level.mesh, answer.level.times))
                outlook = Outlook(level, answer.state.q)
                if not isinstance(belief := belief_of(run), Belief):
                    error = np.abs(outlook.estimator.prediction - outlook.values)
                    return Additions(self._summary(outlook, numerical_error=error), [NO_BARS.format(belief)])
                fields = level.parameter.fields
                rough = _reads_at_point(outlook, filter(_is_rough, fields))
                resolver = Resolver(run, scan, np.where(_reads_at_point(outlook, fields), AT_A_POINT, 1.0) * ~rough)
                found = resolver.resolved(belief.about(answer), outlook)
                errors, values = found.errors, found.errors.outlook.values
                drawn = spread(errors, self._planned.samples)
                prior_std = np.where(_has_free_number(errors.outlook), np.inf, errors.prior_std)
                summary = self._summary(
                    errors.outlook, std=drawn.std, numerical_error=np.abs(found.error), prior_std=prior_std,
                    low=values + drawn.low, high=values + drawn.high, nonlinear=drawn.nonlinear,
                )  # fmt: skip
                worth_map = worth.of_new_sensor(errors) if self._worths else None
                summary["sensor_worth"] = worth.of_sensors(errors) if self._worths else None
        except SolveError as error:  # the answer stands without them
            return Additions({}, [f"The predictions could not be computed: {error}."])
        data, by_discrepancy = (
            level.context.problem.data,
            run.rules.optimum is None and answer.level.parameter.functions,
        )
        faults = (rough, NO_VARIANCE), (~found.met, UNRESOLVED), (drawn.nonlinear, NONLINEAR)
        warnings = [data.fault(which, why) for which, why in faults if which.any()]
        warnings += [UNTRUSTED] * (not converged) + [BY_DISCREPANCY] * bool(by_discrepancy)
        if drawn.unsolvable:
            warnings.append(
                f"The PDE has no solution at {counted(drawn.unsolvable, 'sample')}, which the quantiles leave out."
            )
        return Additions(summary, warnings, {"worth_map": worth_map})

    def _summary(self, outlook: Outlook, **columns: Array) -> dict[str, Any]:
        level, origins = outlook.level, Origins(outlook.level.context.problem.data)
        columns = dict.fromkeys(COLUMNS, np.full(len(self._planned), None)) | columns | {"value": outlook.values}
        rows = [
            {"name": origins.title(number), **{name: own.tolist()[number] for name, own in columns.items()}}
            for number in self._planned.order
        ]
        mesh = {"state_dofs": level.state_dofs, "time_steps": len(level.times) if level.times else None}
        return {"predictions": rows, "prediction_mesh": mesh}


def _has_free_number(outlook: Outlook) -> Array:
    """Before the data, nothing limits what depends on a constant without a scale."""
    free = np.zeros(outlook.derivative.rows.shape[1])
    for part in outlook.level.parameter.in_model:
        free[part.place] = isinstance(part, Numbers) and not part.stated.scale
    return reduced(outlook.level.comm, np.abs(outlook.derivative.rows) @ free) > 0


def _is_rough(field: FieldUnknown) -> bool:
    """Whether its prior gives it no finite variance at a point."""
    kinds = field.stated.penalty.kinds if field.stated.penalty else ()
    on_curve = field.mesh.geometric_dimension - (field.stated.boundary is not None) == 1
    return not ("matern" in kinds or any(map(callable, kinds)) or (on_curve and "h1" in kinds))


def _reads_at_point(outlook: Outlook, fields: Iterable[FieldUnknown]) -> Array:
    """Which predictions take the value of one of these at a point."""
    level, quantities, entries = outlook.level, outlook.state.linearised_quantities, np.zeros(len(outlook.state.q))
    for field in fields:
        entries[field.place] = 1
    groups = level.context.problem.data.groups
    at_points = np.repeat([isinstance(own, Points) for own in groups], list(map(len, groups)))
    return at_points & (reduced(level.comm, abs(quantities.direct) @ entries) > 0 if quantities else False)
