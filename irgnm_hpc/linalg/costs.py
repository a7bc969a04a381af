"""A model of what a matrix and its loads cost, by a factorisation and by multigrid, on one rank and on many.

It goes by counts and never by a clock, so that a run can be repeated. Only the ratios of its constants matter.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..parallel import reduced
from .cholesky import joins

# Unknowns, by dimension, beyond which the factors cost too much. On a line they have no fill.
DIRECT_LIMIT = {1: 10**9, 2: 1_500_000, 3: 200_000}
ENRICHED_DIRECT_LIMIT = {1: 10**9, 2: 50_000, 3: 10_000}  # lower, since an enriched matrix serves few loads
BLOCK_STATES = 100  # on one matrix: their block solves are worth the memory of factors for twice the unknowns
FEW_RANKS = 2  # up to here a factorisation is known to pay, MUMPS's too
SMALL = {1: 10**6, 2: 50_000, 3: 10_000}  # unknowns that one rank factorises in a fraction of a second

# Seconds on one rank for n unknowns, by dimension, as (c, p) in c n^p. The powers are those of nested dissection.
# The factors were measured for the Laplacian of degree 2, from 15,000 to 230,000 unknowns.
FACTORISATION = {1: (3e-7, 1.0), 2: (1.2e-8, 1.5), 3: (8e-10, 2.0)}
SUBSTITUTION = {1: (2e-8, 1.0), 2: (4e-8, 1.1), 3: (2.4e-9, 4 / 3)}  # for each load of a block
MULTIGRID_SOLVE = {1: 1e-6, 2: 1e-6, 3: 1.8e-6}  # for each unknown
MULTIGRID_SETUP = 0.5  # in solves
MESSAGE_SECONDS, EXCHANGES_IN_A_SOLVE = 20e-6, 1000
# Assumed, as powers of the ranks beyond the few. MUMPS's substitutions gained nothing from a second rank.
FACTORISATION_SPEEDUP, SUBSTITUTION_SPEEDUP = 0.5, 0.25
DENSE_SECONDS, EIGENPROBLEM_SECONDS = 2.5e-11, 1.8e-10  # for each operation of a product, and over the size cubed


def factorisation_seconds(dimension: int, unknowns: int) -> float:
    return float(FACTORISATION[dimension][0] * unknowns ** FACTORISATION[dimension][1])


def solve_seconds(dimension: int, unknowns: int, factorised: bool) -> float:
    """For each load of a block, on one rank."""
    factor, power = SUBSTITUTION[dimension] if factorised else (MULTIGRID_SOLVE[dimension], 1)
    return float(factor * unknowns**power)


@dataclass(frozen=True)
class Workload:
    """A matrix with its `loads`. It has about `entries` nonzeros, and `interface` of its unknowns are shared."""

    dimension: int
    ranks: int
    unknowns: int
    entries: float
    interface: int
    loads: int

    @classmethod
    def of(cls, space: Any, loads: int) -> "Workload":
        mesh, nodes = space.mesh(), space.cell_node_map().values
        borrowed = len(np.unique(nodes[nodes >= space.node_set.size]))
        in_cells, interface = reduced(mesh.comm, np.array([nodes.size * nodes.shape[1], borrowed]))
        entries = in_cells * space.block_size**2 / 2  # about two cells add to each
        return cls(mesh.geometric_dimension, mesh.comm.size, space.dim(), entries, interface * space.block_size, loads)

    def in_teams(self, count: int) -> "Workload":
        """For one of that many, whose ranks hold larger pieces of the mesh."""
        return replace(self, ranks=self.ranks // count, interface=int(self.interface / count ** (1 / self.dimension)))

    @property
    def favours_multigrid(self) -> bool:
        """Whether the ranks would leave a factorisation to MUMPS, and multigrid is expected to be faster."""
        if self.ranks <= FEW_RANKS or self.unknowns <= SMALL[self.dimension]:
            return False
        return not joins(self.interface, self.entries / self.ranks) and self.multigrid_seconds < self.mumps_seconds

    @property
    def mumps_seconds(self) -> float:
        once, each = (
            factorisation_seconds(self.dimension, self.unknowns),
            solve_seconds(self.dimension, self.unknowns, True),
        )
        more = self.ranks / FEW_RANKS
        return once / more**FACTORISATION_SPEEDUP + self.loads * each / more**SUBSTITUTION_SPEEDUP

    @property
    def multigrid_seconds(self) -> float:
        solve = MULTIGRID_SOLVE[self.dimension] * self.unknowns / self.ranks + EXCHANGES_IN_A_SOLVE * MESSAGE_SECONDS
        return (MULTIGRID_SETUP + self.loads) * solve
