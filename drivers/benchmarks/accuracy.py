"""The Poisson benchmark's answers in each mode, with each penalty and on each number of ranks."""

from .cases import poisson
from .timing import Bench, table

CERTIFIED = ("method.mode=certified", "method.tau=3.5")
VARIANTS = [  # name, sigma, overrides, ranks, whether to recompute the misfit
    *(("the defaults", sigma, (), 1, True) for sigma in ("1e-2", "1e-3", "1e-4")),
    *(("tau = 1.1", sigma, ("method.tau=1.1",), 1, False) for sigma in ("1e-2", "1e-3", "1e-4")),
    *((f"{ranks} ranks", "1e-4", (), ranks, False) for ranks in (2, 3)),
    ("16x16, not refined", "1e-4", ("mesh.square=16", "refinement.strategy=none", "method.tau=1.1"), 1, True),
    *(("certified", sigma, CERTIFIED, 1, False) for sigma in ("1e-2", "1e-3", "1e-4")),
    *(("`tv`", sigma, ("penalty.kind=tv",), 1, True) for sigma in ("1e-2", "1e-3")),
    ("`huber`", "1e-3", ("misfit.kind=huber",), 1, False),
    ("bounds -2.4 and 2.4", "1e-3", ("parameter.lower=-2.4", "parameter.upper=2.4"), 1, False),
]


def variants(bench: Bench) -> str:
    rows = []
    bench.warm(poisson(bench, "1e-2"), "penalty.kind=tv")
    for name, sigma, overrides, ranks, recompute in VARIANTS:
        case = poisson(bench, sigma)
        _, summary = bench.solve(case, *overrides, ranks=ranks)
        rows.append([
            name, sigma, summary["status"], summary["newton_steps"], f"{summary['state_dofs']:,}",
            f"{summary['relative_error']:.3f}", f"{summary['misfit_over_noise']:.2f}",
            f"{bench.true_misfit(case):.2f}" if recompute else "",
        ])  # fmt: skip
    return table(["run", "sigma", "status", "steps", "unknowns", "error", "misfit, in delta", "on 256x256"], rows)
