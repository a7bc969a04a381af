"""Where the readings were taken."""

from dataclasses import dataclass

import numpy as np

from ..formats.surveys.survey import REMOTE
from ..geometry import Array, distinct_rows, measures
from ..results.stored import StoredMesh, StoredRun
from .views import means

MOST_POINTS = 2000


@dataclass(frozen=True)
class Sensors:
    """Points, and patches: the electrodes, and the regions or boundaries over which means are taken."""

    points: Array  # at most MOST_POINTS of them
    point_count: int
    tags: list[int]
    centres: Array
    outlines: Array  # in 2D, by segment, end and coordinate
    patch_names: list[str]

    @classmethod
    def of(cls, run: StoredRun) -> "Sensors":
        mesh = run.coarse_mesh
        dimension = mesh.vertices.shape[1]
        points, centres, outlines = [np.empty((0, dimension))], [np.empty((0, dimension))], [np.empty((0, 2), int)]
        tags, names = [], []
        for group in run.sensors:
            if group["kind"] == "points":
                points.append(group["coordinates"])
            if group["kind"] not in ("means", "electrodes") or "positions" in group:
                continue
            electrodes = group["kind"] == "electrodes"
            used = np.unique([group[name] for name in ("abmn" if electrodes else ["tags"])])
            simplices, owners = _tagged(mesh, used, group["over"] == "region")
            names.append("electrodes" if electrodes else f"{group['over']} means")
            tags += used.tolist()
            centres.append(_centres(mesh.vertices, simplices, np.searchsorted(used, owners), len(used)))
            if dimension == 2:
                outlines.append(_outlines(simplices, owners))
        places = distinct_rows(np.concatenate(points))[0]
        segments = mesh.vertices[np.concatenate(outlines)]
        return cls(places[thinned(len(places))], len(places), tags, np.concatenate(centres), segments, sorted({*names}))

    def legend(self) -> str:
        """What the marks mean, for a caption."""
        sentences = []
        if self.point_count > len(self.points):
            sentences.append(f"Dots mark {len(self.points):,} of the {self.point_count:,} sensors.")
        elif self.point_count:
            sentences.append(
                f"Dots mark the {self.point_count:,} sensors." if self.point_count > 1 else "A dot marks the sensor."
            )
        if self.tags:
            marks = "lines" if len(self.outlines) else "squares"
            sentences.append(f"Red {marks} mark the {' and '.join(self.patch_names)}; numbers are their tags.")
        return " ".join(sentences)


def thinned(count: int, most: int = MOST_POINTS) -> Array:
    """At most `most` indices. They are drawn at random, since a stride would make stripes of a grid."""
    return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def point_readings(run: StoredRun) -> tuple[Array, Array]:
    """The numbers of the readings that were taken at points, and those points."""
    numbers, points, first = [np.empty(0, int)], [np.empty((0, run.mesh.vertices.shape[1]))], 0
    for group in run.sensors:
        count = _count(group)
        if group["kind"] == "points":
            numbers.append(first + np.arange(count))
            points.append(group["coordinates"])
        first += count
    return np.concatenate(numbers), np.concatenate(points)


def place(run: StoredRun, reading: int, short: bool = False, electrodes: list[str] | None = None) -> str:
    """One reading's sensor in words, and unless `short` its component, experiment and time.

    `electrodes` are the names of point electrodes, which are otherwise counted from 1.
    """
    when = [f"t = {run.readings['times'][reading]:.4g}"] if "times" in run.readings and not short else []
    for group in run.sensors:
        if reading < _count(group):
            break
        reading -= _count(group)
    if group["kind"] == "electrodes":
        names = [group[name][reading] for name in "abmn"]
        if "positions" in group:
            names = ["∞" if row == REMOTE else electrodes[row] if electrodes else row + 1 for row in names]
        return ", ".join(["current {} → {}, voltage {} − {}".format(*names), *when])
    if group["kind"] == "points":
        where = point_text(group["coordinates"][reading])
    elif group["kind"] == "means":
        where = f"mean over {group['over']} {group['tags'][reading]}"
    else:
        where = group.get("quantity", f"number {reading} of the {group['kind']}")
    if "quantity" in group and group["kind"] != "integrals":
        where = f"{group['quantity']} at {where}"
    kinds = [f"{key} {group[key][reading]}" for key in ("component", "experiment") if group[key].any() and not short]
    return ", ".join([where, *kinds, *when])


def point_text(point: Array) -> str:
    """Four digits, or all the whole ones of a map coordinate."""
    parts = (f"{x:.1f}".removesuffix(".0") if abs(x) >= 1000 else f"{x + 0.0:.4g}" for x in point)
    return f"({', '.join(parts)})".replace("-", "−")


def _count(group: dict) -> int:
    return len(group["a" if group["kind"] == "electrodes" else "component"])


def _tagged(mesh: StoredMesh, tags: Array, cells: bool) -> tuple[Array, Array]:
    rows = mesh.cell_tags if cells else mesh.facet_tags
    rows = rows[np.isin(rows[:, -1], tags)]
    return mesh.cells[rows[:, 0]] if cells else mesh.facet_vertices(rows), rows[:, -1]


def _centres(vertices: Array, simplices: Array, owners: Array, count: int) -> Array:
    sizes = measures(vertices, simplices)
    moments = [np.bincount(owners, sizes * means(coordinate, simplices), count) for coordinate in vertices.T]
    return (moments / np.bincount(owners, sizes, count)).T


def _outlines(simplices: Array, owners: Array) -> Array:
    """Segments as they are; of triangles, the sides that no other triangle of the same tag has."""
    if simplices.shape[1] == 2:
        return simplices
    sides = np.sort(simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1).astype(np.int64)
    keys, tags = sides[:, 0] * (sides.max() + 1) + sides[:, 1], np.repeat(owners, 3)
    order = np.lexsort((keys, tags))
    twin = (np.diff(keys[order]) == 0) & (np.diff(tags[order]) == 0)
    return sides[order[~(np.append(twin, False) | np.append(False, twin))]]
