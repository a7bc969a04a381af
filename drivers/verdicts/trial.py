"""One seed's problem with its simulated data, the run on it, and the ruling on that run's verdict."""

import time
from dataclasses import dataclass
from itertools import count
from typing import Any

import firedrake as fd
import numpy as np

import irgnm_hpc as irgnm

from .case import Case, Survey
from .drawing import Drawing
from .families import family_of
from .judge import Judge
from .meshes import FIRST_ELECTRODE, refined

HOLDS_UP = 1.2  # the largest true misfit of a converged run, in units of the noise
TAU = 1.1  # the noise has an RMS of exactly 1, and the default tau for few readings is above HOLDS_UP
FINENESSES = {2: (0.6, 1.0, 1.6, 2.5), 3: (0.6, 1.0, 1.5)}
RESOLVED = 0.2  # the most that the judge may differ from the next coarser one, in units of the noise
MATTERS = 3.0  # the least that the anomalies must change the readings, in units of the noise
MOST_UNKNOWNS = {2: 150_000, 3: 60_000}
HONEST_STOPS = ("mesh_limit", "step_limit", "interrupted")


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True, eq=False)
class Trial:
    case: Case
    judge: Judge
    exact: np.ndarray
    values: np.ndarray
    sigma: float

    def true_misfit(self, parameter: Any) -> float:
        """In units of the noise. An answer can be rougher than the truth, so a miss is judged again on its own mesh.

        That mesh is refined twice, and counts only if it gives the truth's readings, so that it misses no feature.
        """
        readings = self.judge.readings(parameter)
        if rms(readings - self.values) > HOLDS_UP * self.sigma and isinstance(parameter, fd.Function):
            mesh = refined(parameter.function_space().mesh(), 4 - self.case.box.dimension)
            judge = Judge(self.case, self.judge.fineness, mesh)
            if rms(error := judge.readings(self.case.truth) - self.exact) < self.sigma:
                readings = judge.readings(parameter) - error
        return rms(readings - self.values) / self.sigma

    def judge_error(self, parameter: Any) -> float:
        """How far the judge is from a finer one, in units of the noise."""
        finer = Judge(self.case, self.judge.fineness * (2 if self.case.box.dimension == 2 else 1.5))
        return rms(self.judge.readings(parameter) - finer.readings(parameter)) / self.sigma

    def problem(self) -> irgnm.Problem:
        case, family, sensors = self.case, self.case.family, self.case.sensors
        if isinstance(sensors, Survey):
            mesh = case.mesh.build(case.box, sensors.electrodes)
            groups = [irgnm.Electrodes(*(FIRST_ELECTRODE + sensors.rows.T), current=sensors.current)]
        else:
            mesh = case.mesh.build(case.box, [])
            groups = [
                irgnm.Points(sensors, experiment=experiment, component=component)
                for experiment in range(family.experiments)
                for component in range(family.components)
            ]
        options = {"known": case.known, "c": fd.Constant(case.scales.numbers)}
        space = {"state_space": _vectors} if family.components > 1 else {}
        return irgnm.Problem(
            mesh,
            irgnm.Model(family.residual, options=options, **space),
            irgnm.Data(groups, self.values.ravel(), self.sigma),
            experiments=[
                irgnm.Experiment(options={"load": own.load, "flux": own.flux}, dirichlet=own.dirichlet)
                for own in case.excitations
            ],
            parameter=irgnm.Parameter(**case.parameter),
            penalty=irgnm.Penalty(**case.penalty),
        )


def _vectors(mesh: Any, degree: int) -> Any:
    return fd.VectorFunctionSpace(mesh, "CG", degree)


def draw(seed: int) -> Trial:
    """The seed's first problem in which q matters to the readings, and which the judge resolves."""
    for attempt in count():
        rng = np.random.default_rng([seed, attempt])
        case = Drawing(family_of(seed), rng).case()
        coarsest, *finer = FINENESSES[case.box.dimension]
        judge = Judge(case, coarsest)
        without_anomalies, exact = judge.readings(case.background), judge.readings(case.truth)
        sigma = case.noise_share * rms(exact - exact.mean(axis=1, keepdims=True))
        if rms(exact - without_anomalies) < MATTERS * sigma:
            continue
        for fineness in finer:
            judge, coarser = Judge(case, fineness), exact
            exact = judge.readings(case.truth)
            if rms(exact - coarser) < RESOLVED * sigma:
                noise = rng.standard_normal(exact.shape)
                return Trial(case, judge, exact, exact + sigma * noise / rms(noise), sigma)


@dataclass(frozen=True)
class Outcome:
    status: str
    message: str
    seconds: float
    summary: dict[str, Any]
    parameter: Any = None
    true_misfit: float | None = None

    @property
    def verdict(self) -> str:
        """The problem is valid and its truth fits, so to refuse it or to give up on the data is false too."""
        if self.status == "converged" and self.true_misfit <= HOLDS_UP:
            return "true"
        return "stopped" if self.status in HONEST_STOPS else "FALSE"


def run(trial: Trial, wall_time: float, stop: str, progress: bool = False) -> Outcome:
    start = time.perf_counter()
    try:
        result = irgnm.solve(
            trial.problem(),
            method=irgnm.Method(stop=stop, tau=TAU),
            refinement=irgnm.Refinement(max_dofs=MOST_UNKNOWNS[trial.case.box.dimension]),
            wall_time=wall_time,
            progress=progress,
        )
    except irgnm.InputError as error:
        return Outcome("refused", str(error), time.perf_counter() - start, {})
    seconds = time.perf_counter() - start
    if not result.converged:
        return Outcome(result.status, result.message, seconds, result.summary)
    try:
        misfit, message = trial.true_misfit(result.parameter), result.message
    except fd.ConvergenceError:
        misfit, message = np.inf, "The judge finds no state for this answer."
    return Outcome(result.status, message, seconds, result.summary, result.parameter, misfit)
