"""Results folders with known contents, written as docs/results.md describes them."""

import itertools
import json
from pathlib import Path

import h5py
import numpy as np

from irgnm_hpc.results.folder import CHECKPOINT, FORMAT, SETUP, SUMMARY
from irgnm_hpc.results.stored import read_record, read_summary

STOPPED = Path(__file__).parent.parent / "results" / "format-1" / "stopped"


def box(dimension, n):
    """The unit square or cube, cut into simplices."""
    grid = np.arange((n + 1) ** dimension).reshape((n + 1,) * dimension)
    vertices = np.indices(grid.shape).reshape(dimension, -1).T / n
    first, strides = grid[(slice(n),) * dimension].ravel(), (n + 1) ** np.arange(dimension)
    return vertices, np.concatenate([first[:, None] + np.cumsum([0, *p]) for p in itertools.permutations(strides)])


def sides(vertices, cells):
    """Rows of cell, corner and tag for the box's sides: 1 is x = 0, 2 is x = 1, 3 is y = 0, and so on."""
    rows = []
    for tag, (axis, end) in enumerate(itertools.product(range(vertices.shape[1]), (0, 1)), 1):
        touches = (vertices[:, axis] == end)[cells]
        found = np.flatnonzero(touches.sum(axis=1) == vertices.shape[1])
        rows.append(np.column_stack([found, touches[found].argmin(axis=1), np.full(len(found), tag)]))
    return np.concatenate(rows)


def linear(points):
    return 1 + points @ [2, -3, 5][: points.shape[-1]]


def points(coordinates):
    zeros = np.zeros(len(coordinates), int)
    return {"kind": "points", "over": None, "coordinates": coordinates, "component": zeros, "experiment": zeros}


def means(over, tags):
    zeros = np.zeros(len(tags), int)
    return {"kind": "means", "over": over, "tags": np.array(tags), "component": zeros, "experiment": zeros}


def electrodes(*rows):
    return {"kind": "electrodes", "over": None, "current": np.ones(len(rows))} | dict(
        zip("abmn", np.transpose(rows), strict=True)
    )


def _write(path, record, arrays):
    with h5py.File(path, "w") as file:
        file["record"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
        for name, array in arrays.items():
            file[name] = array


def make(
    folder, dimension=2, n=4, *, field=linear, boundary=(), sensors=None, bend=None, summary=(), record=(), arrays=()
):
    """A converged run whose parameter is `field`. Cells left of the middle have the tag 7, the others 8.

    `summary`, `record` and `arrays` replace entries, and None removes an array or the whole summary.
    """
    rng = np.random.default_rng(0)
    vertices, cells = box(dimension, n)
    facets, regions = sides(vertices, cells), 7 + (vertices[:, 0][cells].mean(axis=1) > 0.5)
    own = facets[np.isin(facets[:, 2], boundary), :2]
    lives = np.full(len(vertices), not boundary)
    lives[cells[own[:, 0]][np.arange(dimension + 1) != own[:, 1:]]] = True
    vertices = bend(vertices) if bend else vertices
    mesh = {
        "geometry/vertices": vertices,
        "viz/topology/cells": cells,
        "marks/cell_tags": np.column_stack([np.arange(len(cells)), regions]),
        "marks/facet_tags": facets,
        "marks/boundary": facets[:, :2],
        "marks/parameter_facets": own,
    }

    sensors = sensors or [points(rng.random((20, dimension)))]
    count = sum(len(group.get("component", group.get("a"))) for group in sensors)
    readings = {"values": np.arange(count) / 8, "sigma": np.full(count, 0.5), "lines": 2 + 2 * np.arange(count)}
    setup = {f"readings/{name}": array for name, array in readings.items()}
    for i, group in enumerate(sensors):
        setup |= {f"sensors/{i}/{name}": entry for name, entry in group.items() if isinstance(entry, np.ndarray)}
    folder.mkdir(exist_ok=True)
    kinds = [{"kind": group["kind"], "over": group["over"]} for group in sensors]
    _write(folder / SETUP, {"format": FORMAT, "sensors": kinds}, mesh | setup)

    values = np.where(lives, field(vertices), np.nan)
    results = {
        "at_vertices/parameter": values,
        "at_vertices/resolution": np.where(lives, 1 - vertices[:, 0] / vertices[:, 0].max(), np.nan),
        "at_vertices/std": np.where(lives, 0.1 + vertices[:, 1] ** 2, np.nan),
        "in_cells/eta3": rng.standard_normal(len(cells)),
        "readings/residuals": rng.standard_normal(count),
    }
    results |= {"at_vertices/truth": values + 1} if boundary else {"in_cells/truth": values[cells].mean(axis=1)}
    spectrum = {
        "beta": 2,
        "eigenvalues": [50, 2, 0.125],
        "picard": [9, 3, 0.7],
        "informed": 2,
        "complete": True,
        "width": 0.1,
    }
    stored = read_record(STOPPED) | {"spectrum": spectrum, "uncertainty_note": "It assumes much."}
    results = {name: array for name, array in (results | dict(arrays)).items() if array is not None}
    _write(folder / CHECKPOINT, stored | dict(record), mesh | results)

    if summary is not None:
        ended = {"status": "converged", "message": "Converged.", "misfit_over_noise": 0.98}
        (folder / SUMMARY).write_text(json.dumps(read_summary(STOPPED) | ended | dict(summary)))
    return folder
