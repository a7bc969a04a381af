"""Turns measurements of the Kuopio Tomography Challenge 2023 into data tables: NAME.mat becomes NAME.csv."""

import argparse
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError


def pairs(patterns):
    """For each column: the electrodes of its positive and its negative entry, counted from 1, and the amplitude."""
    patterns = np.asarray(patterns, dtype=float)
    amplitudes = patterns.max(axis=0)
    if (np.count_nonzero(patterns, axis=0) != 2).any() or not np.allclose(patterns.min(axis=0), -amplitudes):
        raise ValueError("a pattern is not one pair of electrodes with opposite entries")
    return list(zip(patterns.argmax(axis=0) + 1, patterns.argmin(axis=0) + 1, amplitudes, strict=True))


def table(path):
    """The text of the table. Voltages on a driven electrode are left out: they depend on its contact impedance."""
    with open(path, "rb") as file:
        arrays = {name.removesuffix("ref"): array for name, array in loadmat(file).items()}
    if missing := {"Inj", "Mpat", "Uel"} - set(arrays):
        raise ValueError(f"it lacks {', '.join(sorted(missing))}")
    injections, probes = pairs(arrays["Inj"]), pairs(arrays["Mpat"])
    voltages = arrays["Uel"].reshape(len(injections), len(probes))
    rows = [
        f"{a},{b},{m},{n},{current:.10g},{voltage / gain:.10g}\n"
        for (a, b, current), row in zip(injections, voltages, strict=True)
        for (m, n, gain), voltage in zip(probes, row, strict=True)
        if not {a, b} & {m, n}
    ]
    return "a,b,m,n,current,value\n" + "".join(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="ref.mat, data1.mat, ...")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("data"), help="default: %(default)s")
    arguments = parser.parse_args()
    for path in arguments.files:
        target = arguments.out / f"{path.stem}.csv"
        try:
            text = table(path)
            arguments.out.mkdir(parents=True, exist_ok=True)
            target.write_text(text)
        except (OSError, ValueError, IndexError, NotImplementedError, MatReadError) as error:
            parser.exit(2, f"{path} cannot be converted: {error}\n")
        print(target)


if __name__ == "__main__":
    main()
