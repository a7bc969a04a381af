"""Solve the targets of the Kuopio Tomography Challenge 2023 with case.toml, and print the challenge's score for each.

The score is written from the challenge's rules. It gives the organisers' own example code 10.29 of 21.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

CASE = Path(__file__).with_name("case.toml")
RADIUS, PIXELS = 0.115, 256
CENTRES = RADIUS * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
X, Y = np.meshgrid(CENTRES, -CENTRES)
DISC = np.hypot(X, Y) < 0.1145


def segmented(values):
    """From q at the pixels of the disc to -1, 0 and 1: three classes by Otsu's rule, of which the largest is water."""
    image = np.full(X.shape, np.nanmedian(values))
    image[DISC] = np.where(np.isnan(values), image[DISC], values)  # the mesh is a polygon
    counts, edges = np.histogram(image, 256)
    number, total = np.cumsum(counts), np.cumsum(counts * (edges[1:] + edges[:-1]) / 2)
    low, high = np.triu_indices(255, 1)
    sizes, sums = (np.diff([0 * low, upto[low], upto[high], 0 * low + upto[-1]], axis=0) for upto in (number, total))
    with np.errstate(all="ignore"):
        best = np.nan_to_num(np.sum(sums**2 / sizes, axis=0), posinf=0).argmax()
    classes = np.digitize(image, edges[[low[best] + 1, high[best] + 1]])
    return np.sign(classes - np.bincount(classes.ravel()).argmax())


def score(truth, labels):
    """The structural similarity of the resistive parts and that of the conductive parts, averaged: from 0 to 1."""
    gaps = np.subtract.outer(np.arange(PIXELS), np.arange(PIXELS))
    window = np.exp(-0.5 * (gaps / 80) ** 2) * (abs(gaps) <= 160)
    window /= window.sum(axis=1, keepdims=True)

    def similarity(first, second):
        a, b, both = (window @ image @ window.T for image in (first, second, first * second))
        structure = (2 * (both - a * b) + 9e-4) / (a - a**2 + b - b**2 + 9e-4)
        return np.mean(structure * (2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4))

    return float(np.mean([similarity(1.0 * (truth == kind), 1.0 * (labels == kind)) for kind in (-1, 1)]))


def solved(folder, name, overrides=()):
    """The result for one target, and its score."""
    import irgnm_hpc

    tables = [f"data.file={folder / f'target{name}.csv'}", f"data.reference={folder / f'water{name}.csv'}"]
    result = irgnm_hpc.solve_case(CASE, overrides=[*tables, *overrides], progress=False)
    labels = segmented(result.sample(np.c_[X[DISC], Y[DISC]]))
    return result, score(np.load(folder / f"truth{name}.npz")["label"], labels)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with targetNAME.csv, waterNAME.csv and truthNAME.npz for each NAME")
    parser.add_argument("--set", metavar="KEY=VALUE", action="append", default=[], help="change the case")
    arguments = parser.parse_args()
    sys.argv[1:] = []  # PETSc would take them for its options
    names = sorted(path.stem.removeprefix("truth") for path in arguments.folder.glob("truth*.npz"))
    if not names:
        parser.error(f"{arguments.folder} holds no truthNAME.npz")

    from mpi4py import MPI

    from irgnm_hpc import InputError

    say, total = print if MPI.COMM_WORLD.rank == 0 else lambda _: None, 0.0
    say("target  status      steps  noise level  seconds  score")
    for name in names:
        try:
            result, points = solved(arguments.folder, name, arguments.set)
        except InputError as error:
            parser.exit(2, f"{error}\n")
        steps, level, seconds = (result.summary[key] for key in ("newton_steps", "noise_factor", "seconds"))
        say(f"{name:7} {result.status:12} {steps:4} {level:12.2g} {seconds:8.1f} {points:6.3f}")
        total += points
    say(f"Together {total:.2f} of {len(names)}")


if __name__ == "__main__":
    main()
