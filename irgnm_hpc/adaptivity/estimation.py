"""The estimator for a state, of whichever kind it is."""

from typing import Any

from ..forward.state import State
from .enrichment import Enrichment
from .estimators import StateEstimator
from .transient_estimators import TransientEstimator

Estimator = StateEstimator | TransientEstimator


def estimator_for(plain: State, enrichment: Enrichment, enriched: State | None = None) -> Estimator:
    """It solves the `enriched` state unless that is given, and raises SolveError if that fails."""
    kind: Any = TransientEstimator if plain.level.evolves else StateEstimator
    return kind(plain, enrichment, enriched)
