"""The whole question that is put to the method."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import firedrake as fd

from ..errors import InputError
from .data import Data
from .fields import Field
from .misfit import Misfit
from .model import Dirichlet, Experiment, Model
from .penalty import Penalty


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter:
    """The unknown q: continuous piecewise polynomials, in the domain or on the `boundary` with these tags."""

    prior: "Field | Literal['fit']" = 0.0
    start: "Field | None" = None
    lower: float | None = None
    upper: float | None = None
    degree: int = 1
    boundary: int | Sequence[int] | Literal["all"] | None = None

    def __post_init__(self) -> None:
        if self.degree < 1:
            raise InputError(f"parameter.degree must be at least 1, not {self.degree}.")
        if self.lower is not None and self.upper is not None and not self.lower < self.upper:
            raise InputError(f"parameter.lower ({self.lower}) must be below parameter.upper ({self.upper}).")
        if self.bounded and self.degree > 1:
            raise InputError("Bounds need parameter.degree = 1: a higher degree can leave them between the nodes.")
        if isinstance(self.prior, str) and self.prior != "fit":
            raise InputError(f'parameter.prior must be a number, a function of x or "fit", not {self.prior!r}.')

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None


@dataclass(frozen=True, eq=False)
class Problem:
    """A PDE on a coarse mesh of triangles or tetrahedra, and data to fit. `truth` only serves to report the error."""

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
