"""The whole question that is put to the method."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import firedrake as fd
import numpy as np

from ..errors import InputError, as_number, require_type
from ..method.history import UNNAMED
from .additions import added
from .conditions import as_dirichlet, as_field
from .data import Data
from .dates import COUNT_THEM, unix_seconds
from .fields import Field
from .loads import PointLoad
from .misfit import Misfit
from .model import Dirichlet, Experiment, Model
from .parameter import Parameter, as_parameters
from .penalty import Penalty
from .planned import Planned
from .pointwise import Pointwise
from .user_code import blamed


@dataclass(frozen=True, eq=False)
class Problem:
    """The whole question: a PDE on a coarse mesh, and data to fit.

    Args:
        mesh: A Firedrake mesh of straight intervals, triangles or tetrahedra, as coarse as its shape allows.
        model: The PDE.
        data: What was measured.
        dirichlet: A mapping from a boundary tag, a tuple of tags, `"all"` or `"on_boundary"` to a field, or a list of
            `DirichletBC`. In a list with a value for each component, `"free"` or `None` leaves one natural. The rest of
            the boundary is natural too. A function with an argument `q` may use unknown constants and series.
        experiments: The excitations of the body. By default there is one.
        parameter: The unknown. By default a field in the domain, with a prior of 0.
        penalty: What makes one parameter more plausible than another. By default `h1`.
        misfit: How residuals count. By default as a sum of squares.
        truth: The true parameter, as a field. It serves only `simulate`, and to report the error.
        parameters: Several unknowns by name, in place of `parameter`. The residual gets each as `q.NAME`.
        initial: The state at the start, which makes the problem time-dependent: a field, `"steady"`, or a function of
            `x` and `q` if it is unknown. Options and Dirichlet values may then be functions of `x` and `t`.
        predictions: Readings that the run is to predict, with their statistical and numerical errors.
        start: The time of the initial state: a number on the clock of the data's times, which `t` keeps; or a date,
            from which `t` counts seconds.
    """

    mesh: fd.MeshGeometry
    model: Model
    data: Data
    _: KW_ONLY
    dirichlet: Dirichlet = field(default_factory=dict)
    experiments: Sequence[Experiment] = (Experiment(),)
    parameter: Parameter = field(default_factory=Parameter)
    penalty: Penalty = field(default_factory=Penalty)
    misfit: Misfit = field(default_factory=Misfit)
    truth: "Field | None" = None
    parameters: Mapping[str, Parameter] | None = added(None)
    initial: "Field | Literal['steady'] | None" = added(None)
    predictions: Planned | None = added(None)
    start: float = added(0.0)

    def __post_init__(self) -> None:
        require_type("mesh", self.mesh, fd.MeshGeometry, "one Firedrake mesh, such as Mesh(path)")
        require_type("model", self.model, Model, "a Model, such as Model(residual)")
        require_type("data", self.data, Data, "a Data, such as Data(Points(positions), values, sigma)")
        for name, kind in (("parameter", Parameter), ("penalty", Penalty), ("misfit", Misfit)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, kind())
            require_type(name, getattr(self, name), kind, f"a {kind.__name__}(...)")
        object.__setattr__(self, "dirichlet", as_dirichlet(self.dirichlet))
        object.__setattr__(self, "experiments", _as_experiments(self.experiments))
        if self.truth is not None:
            object.__setattr__(self, "truth", as_field("truth", self.truth))
        for weights in self.data.combinations:
            if len(weights) != (count := len(self.experiments)):
                raise InputError(
                    f"A combination needs a weight for each of the {count} experiments, not {len(weights)}."
                )
        maps = {
            "data.transform": self.data.transform,
            "data.compare": self.data.compare,
            "The misfit": self.misfit.kind,
        }
        for who, function in maps.items():
            if callable(function):
                with blamed(who, "It must map one UFL scalar to another."):
                    Pointwise(function)(np.ones(1))
        if self.parameters is not None:
            object.__setattr__(self, "parameters", as_parameters(self.parameters))
            if vars(self.parameter) != vars(Parameter()) or self.truth is not None:
                raise InputError("With parameters, each has its own prior and truth. Leave out parameter and truth.")
        object.__setattr__(self, "initial", _as_initial(self.initial))
        require_type("predictions", self.predictions, Planned | None, "a Planned(sensors)")
        if self.time_dependent and self.data.times is None:
            raise InputError("A time-dependent problem needs the time of each reading. Give times to Data.")
        if self.data.times is not None and not self.time_dependent:
            raise InputError("The data have times, but the problem has no initial state. Give initial, such as 0.")
        self._settle_start()

    def _settle_start(self) -> None:
        if (origin := unix_seconds(self.start)) is not None and not origin.shape:
            object.__setattr__(self, "start", 0.0)
            if self.data.dated:
                object.__setattr__(self, "data", replace(self.data, times=self.data.times - origin))
        elif self.data.dated:
            raise InputError(f"The times are dates, but the problem's start is none. {COUNT_THEM} Or give it a date.")
        object.__setattr__(self, "start", start := float(as_number("start", self.start)))
        if not np.isfinite(start) or (start and not self.time_dependent):
            raise InputError(f"start must be a finite time, and needs an initial state. It is {start}.")
        if (times := self.data.times) is not None:
            early = f"before the start, at t = {start:.12g}" if start else "negative"
            self.data.refuse(times < start, f"the time is {early}. Remove the reading, or set time.start earlier.")
            if not times.max() > start:
                raise InputError(
                    f"{self.data.source or 'The data'}: every reading is at t = {start:.12g}, so nothing evolves."
                )

    @property
    def time_dependent(self) -> bool:
        return self.initial is not None

    @property
    def starts_steady(self) -> bool:
        return isinstance(self.initial, str)

    @cached_property
    def unknowns(self) -> dict[str, Parameter]:
        """The parameters by name, each with the penalty and the truth that hold for it."""
        return {
            name: replace(
                own,
                penalty=self._penalty_of(own),
                truth=self.truth if own.truth is None else own.truth,
            )
            for name, own in (self.parameters or {UNNAMED: self.parameter}).items()
        }

    def _penalty_of(self, own: Parameter) -> Penalty:
        """The problem's penalty is that of its fields, and of a lone series or law unless it is the default."""
        if own.is_curve:
            is_default = replace(self.penalty, kind=self.penalty.kinds) == Penalty(["h1"])
            return own.penalty or (Penalty("h2") if self.parameters or is_default else self.penalty)
        return (own.penalty or self.penalty) if own.kind == "field" else Penalty("l2")

    @property
    def penalties(self) -> list[Penalty]:
        return [own.penalty for own in self.unknowns.values() if own.penalty]

    @property
    def quadratic_penalty(self) -> bool:
        return all(penalty.quadratic for penalty in self.penalties)

    @property
    def states_prior(self) -> bool:
        """Whether the prior's size is given, which leaves no choice of beta."""
        return any(penalty.std for penalty in self.penalties)

    @property
    def nonsmooth_penalty(self) -> bool:
        return any(penalty.nonsmooth for penalty in self.penalties)

    @property
    def bounded(self) -> bool:
        return any(own.bounded for own in self.unknowns.values())

    def loads_in(self, experiment: int) -> Sequence[PointLoad]:
        own = self.experiments[experiment].loads
        return (self.model.loads or ()) if own is None else own


def _as_initial(given: Any) -> Any:
    if given is None or (isinstance(given, str) and given == "steady"):
        return given
    if isinstance(given, str):
        raise InputError(f'initial must be a number, a function of x or "steady", not {given!r}.')
    return (
        [as_field("initial", own) for own in given] if isinstance(given, list | tuple) else as_field("initial", given)
    )


def _as_experiments(given: Experiment | Iterable[Experiment] | None) -> Sequence[Experiment]:
    if given is None or isinstance(given, Experiment):
        return (given or Experiment(),)
    require_type("experiments", given, Iterable, "a list of Experiment")
    experiments = given if isinstance(given, list) else tuple(given)
    for experiment in experiments:
        require_type("Each of the experiments", experiment, Experiment, "an Experiment(...)")
    if not experiments:
        raise InputError("There must be at least one experiment. Leave experiments out if there is only one.")
    return experiments
