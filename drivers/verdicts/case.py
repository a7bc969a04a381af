"""A drawn problem before it has data: what the judge and the package are both told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .families import Family, Scales
from .formulas import Box
from .meshes import Electrode, Feature, StartingMesh


@dataclass(frozen=True, eq=False)
class Excitation:
    load: Callable[[Any], Any]
    flux: Callable[[Any], Any]
    dirichlet: dict[int, Any]


@dataclass(frozen=True, eq=False)
class Survey:
    """Rows of electrodes a, b, m, n. A reading is m against n, while the current flows from a to b."""

    electrodes: list[Electrode]
    rows: np.ndarray
    current: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    family: Family
    box: Box
    scales: Scales
    known: Any
    excitations: list[Excitation]
    sensors: np.ndarray | Survey  # points are read in each experiment, and there for each component
    truth: Callable[[Any], Any]
    background: Callable[[Any], Any]  # the truth without its anomalies
    features: list[Feature]
    mesh: StartingMesh
    parameter: dict[str, Any]
    penalty: dict[str, Any]
    noise_share: float
    words: dict[str, str]

    def __str__(self) -> str:
        return f"{self.family.name}: " + ", ".join(f"{kind} {word}" for kind, word in self.words.items())
