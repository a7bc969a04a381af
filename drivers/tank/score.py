"""Prints the correlation between a run's parameter and the organisers' labels, over the pixels inside the tank."""

import argparse
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

import irgnm_hpc

RADIUS = 0.115


def read_labels(path):
    """An image of -1 (resistive), 0 (water) and 1 (conductive). The organisers' files number these 1, 0 and 2."""
    if path.suffix == ".npz":
        return np.load(path)["label"]
    with open(path, "rb") as file:
        return np.array([0, -1, 1])[loadmat(file)["truth"].astype(int)]


def correlation(result, labels):
    """`labels` covers the square around the tank, with its first row at the top."""
    centres = RADIUS * ((2 * np.arange(len(labels)) + 1) / len(labels) - 1)
    x, y = np.meshgrid(centres, -centres)
    disc = np.hypot(x, y) < RADIUS
    values = result.sample(np.c_[x[disc], y[disc]])
    meshed = np.isfinite(values)  # the mesh is a polygon
    return np.corrcoef(values[meshed], labels[disc][meshed])[0, 1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the folder that solve wrote")
    parser.add_argument("labels", type=Path, help="true1.mat, ..., or an .npz whose `label` holds -1, 0 and 1")
    arguments = parser.parse_args()
    try:
        labels = read_labels(arguments.labels)
    except (OSError, ValueError, LookupError, NotImplementedError, MatReadError) as error:
        parser.exit(2, f"{arguments.labels} holds no labels: {error}\n")
    try:
        print(f"{correlation(irgnm_hpc.load(arguments.results), labels):.3f}")
    except irgnm_hpc.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
