"""Goal-oriented against uniform refinement, and the IRGNM against nonlinear Tikhonov."""

from . import cases
from .timing import Bench, table

VARIANTS = {
    "IRGNM, goal": (),
    "IRGNM, uniform": ("refinement.strategy=uniform",),
    "Tikhonov, goal": ("method.name=tikhonov",),
}


def compare(bench: Bench) -> str:
    problems = {f"Poisson {sigma}": cases.poisson(bench, sigma) for sigma in ("1e-2", "1e-3", "1e-4")}
    problems |= {
        "cubic": cases.cubic(bench),
        "cube, 2 ranks": cases.inclusion(bench, 1e-3),
    }
    rows = []
    for name, case in problems.items():
        for variant, overrides in VARIANTS.items():
            if "ranks" in name and "uniform" in variant:  # its third mesh has 275,000 unknowns, and takes minutes
                continue
            _, summary = bench.solve(case, *overrides, ranks=2 if "ranks" in name else 1)
            solves, error = summary["pde_solves"], summary["relative_error"]
            rows.append([
                "" if overrides else name, variant, summary["status"], summary["newton_steps"],
                f"{solves['plain']:,} + {solves['enriched']:,}", solves["operators"], f"{summary['state_dofs']:,}",
                "-" if error is None else f"{error:.3f}",
            ])  # fmt: skip
    header = ["problem", "method", "status", "steps", "PDE solves, plain + enriched", "matrices", "unknowns"]
    return table([*header, "error"], rows)
