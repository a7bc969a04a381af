"""The whole question that is put to the method."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import firedrake as fd
import numpy as np

from ..errors import InputError, as_whole, require_type, settle_numbers
from .conditions import as_dirichlet, as_field, as_tags
from .data import Data
from .fields import Field
from .misfit import Misfit
from .model import Dirichlet, Experiment, Model
from .penalty import Penalty
from .pointwise import Pointwise
from .user_code import blamed


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter:
    """The unknown q, a continuous piecewise polynomial.

    Args:
        prior: q0, the best guess without data, as a field. It may jump along the mesh's lines. `"fit"` takes the
            constant that fits best.
        start: The first iterate, as a field. By default the prior.
        lower: A lower bound.
        upper: An upper bound. Bounds need degree 1.
        degree: The polynomial degree.
        boundary: A tag, a list of tags or `"all"`, if q lives on that boundary and not in the domain.
    """

    prior: "Field | Literal['fit']" = 0.0
    start: "Field | None" = None
    lower: float | None = None
    upper: float | None = None
    degree: int = 1
    boundary: int | Sequence[int] | Literal["all"] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", as_whole("parameter.degree", self.degree, 1))
        settle_numbers(self, "parameter", optional=("lower", "upper"))
        for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
            if (bound := getattr(self, name)) == unbounded:
                object.__setattr__(self, name, None)
            elif bound is not None and not math.isfinite(bound):
                raise InputError(f"parameter.{name} must be a finite number, not {bound}.")
        if self.lower is not None and self.upper is not None and not self.lower < self.upper:
            raise InputError(f"parameter.lower ({self.lower}) must be below parameter.upper ({self.upper}).")
        if self.bounded and self.degree > 1:
            raise InputError("Bounds need parameter.degree = 1: a higher degree can leave them between the nodes.")
        if isinstance(self.prior, str) and self.prior != "fit":
            raise InputError(f'parameter.prior must be a number, a function of x or "fit", not {self.prior!r}.')
        if not isinstance(self.prior, str):
            object.__setattr__(self, "prior", as_field("parameter.prior", self.prior))
        if self.start is not None:
            object.__setattr__(self, "start", as_field("parameter.start", self.start))
        if self.boundary is not None:
            tags = as_tags("parameter.boundary", self.boundary)
            several = len(tags) > 1 or isinstance(self.boundary, list | tuple)
            object.__setattr__(self, "boundary", "all" if "all" in tags else tags if several else tags[0])

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None


@dataclass(frozen=True, eq=False)
class Problem:
    """The whole question: a PDE on a coarse mesh, and data to fit.

    Args:
        mesh: A Firedrake mesh of straight triangles or tetrahedra, as coarse as its shape allows.
        model: The PDE.
        data: What was measured.
        dirichlet: A mapping from a boundary tag, a tuple of tags, `"all"` or `"on_boundary"` to a field, or a list of
            `DirichletBC`. In a list with a value for each component, `"free"` or `None` leaves one natural. The rest of
            the boundary is natural too.
        experiments: The excitations of the body. By default there is one.
        parameter: The unknown. By default a field in the domain, with a prior of 0.
        penalty: What makes one parameter more plausible than another. By default `h1`.
        misfit: How residuals count. By default as a sum of squares.
        truth: The true parameter, as a field. It serves only `simulate`, and to report the error.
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
        for who, function in (("data.transform", self.data.transform), ("The misfit", self.misfit.kind)):
            if callable(function):
                with blamed(who, "It must map one UFL scalar to another."):
                    Pointwise(function)(np.ones(1))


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
