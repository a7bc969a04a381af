"""A boundary in 2D, unrolled into curves."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..geometry import AXES, Array

_GAP = 0.04  # between separate pieces, as a share of their whole length


@dataclass(frozen=True)
class Unrolled:
    """Each piece's vertex numbers in order, and their positions on a common axis."""

    pieces: list[Array]
    positions: list[Array]
    axis: str | None  # the coordinate that serves as the position, or None for the distance along the boundary

    def unjoined(self, segments: Array, own_ends: Array) -> "Unrolled":
        """The same curves through both ends of each segment, which have the numbers `own_ends`."""
        both_ways = (np.concatenate([rows, rows[:, ::-1]]).tolist() for rows in (segments, own_ends))
        ends = {tuple(segment): own for segment, own in zip(*both_ways, strict=True)}
        pieces = [np.ravel([ends[segment] for segment in pairwise(piece.tolist())]) for piece in self.pieces]
        return Unrolled(pieces, [np.repeat(positions, 2)[1:-1] for positions in self.positions], self.axis)


def unroll(vertices: Array, segments: Array) -> Unrolled:
    pieces = _chains(vertices, segments)
    widths = np.ptp(vertices[np.unique(segments)], axis=0)
    if widths.min() <= 1e-9 * widths.max():
        axis = int(widths.argmax())
        return Unrolled(pieces, [vertices[piece, axis] for piece in pieces], AXES[axis])
    lengths = [np.linalg.norm(np.diff(vertices[piece], axis=0), axis=1) for piece in pieces]
    gap, start, positions = _GAP * sum(map(np.sum, lengths)), 0.0, []
    for steps in lengths:
        positions.append(start + np.concatenate([[0], steps.cumsum()]))
        start = positions[-1][-1] + gap
    return Unrolled(pieces, positions, None)


def _chains(vertices: Array, segments: Array) -> list[Array]:
    """Open pieces run from their left end, and loops anticlockwise, however the mesh is numbered."""
    neighbours = defaultdict(list)
    for a, b in np.unique(np.sort(segments, axis=1), axis=0).tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    chains = []
    for start in sorted(neighbours, key=lambda vertex: (len(neighbours[vertex]) % 2 == 0, *vertices[vertex].round(9))):
        while neighbours[start]:
            chain = [start]
            while neighbours[chain[-1]]:
                chain.append(neighbours[chain[-1]].pop())
                neighbours[chain[-1]].remove(chain[-2])
            x, y = vertices[chain].T
            clockwise = chain[0] == chain[-1] and x[:-1] @ y[1:] < x[1:] @ y[:-1]
            chains.append(np.array(chain[::-1] if clockwise else chain))
    return chains
