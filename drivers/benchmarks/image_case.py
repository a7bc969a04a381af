"""An image of the state of a conductor with forty smooth spots, by scikit-fem, and the judge of its answers.

usage: PYTHON image_case.py write FOLDER PIXELS_PER_SIDE SEED
       PYTHON image_case.py judge FOLDER SEED ANSWER.npy      (rows x, y, q; prints the error and the true misfit)
"""

import json
import sys
from pathlib import Path

import numpy as np
from skfem import Basis, ElementTriP1, MeshTri
from skfem_image import Conductor, point_values

SIGMA, FINE = 2e-4, 210


def formula(seed):
    random = np.random.default_rng(seed)
    places = random.normal(0, 0.6, 40), *random.uniform(0.05, 0.95, (2, 40)), random.uniform(0.02, 0.08, 40)
    spots = zip(*places, strict=True)
    return " ".join(f"{h:+.4f} * exp(-((x - {a:.4f})**2 + (y - {b:.4f})**2) / {w * w:.6f})" for h, a, b, w in spots)


def truth(seed, x, y):
    return eval(formula(seed), {"exp": np.exp, "x": x, "y": y})


def write(folder, pixels, seed):
    body, centres = Conductor(FINE), (np.arange(pixels) + 0.5) / pixels
    points = np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)
    values = point_values(body.space, points) @ body.solve(truth(seed, *body.x))[0]
    values += SIGMA * np.random.default_rng(seed + 1).standard_normal(len(values))
    folder.mkdir(parents=True, exist_ok=True)
    table = np.c_[points, values, np.full(len(values), SIGMA)]
    np.savetxt(folder / "data.csv", table, "%.8g", ",", header="x,y,value,sigma", comments="")
    (folder / "case.toml").write_text(
        '[model]\nname = "diffusion"\nsource = 10\n[boundary]\ndirichlet = { all = 0 }\n[mesh]\nsquare = 16\n'
        f'[data]\nfile = "data.csv"\n[truth]\nparameter = "{formula(seed)}"\n'
    )


def judge(folder, seed, answer):
    body, table = Conductor(FINE), np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1)
    side = np.unique(answer[:, 0])  # the answer is linear on the triangles of this grid
    space, values = Basis(MeshTri.init_tensor(side, side), ElementTriP1()), np.empty(len(answer))
    values[np.lexsort(space.doflocs)] = answer[np.lexsort(answer[:, :2].T), 2]
    q = (point_values(space, body.x.reshape(2, -1).T) @ values).reshape(body.x.shape[1:])
    exact = truth(seed, *body.x)
    residuals = (point_values(body.space, table[:, :2]) @ body.solve(q)[0] - table[:, 2]) / table[:, 3]
    return {"error": np.linalg.norm(q - exact) / np.linalg.norm(exact), "misfit": np.sqrt(np.mean(residuals**2))}


if __name__ == "__main__":
    command, folder, first, second = sys.argv[1:]
    if command == "write":
        write(Path(folder), int(first), int(second))
    else:
        print(json.dumps(judge(Path(folder), int(first), np.load(second))))
