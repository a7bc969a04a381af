"""Teams of ranks change no answer."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from problems import conducts_more_when_hot, problem, scattered, solve, square, start_of, tilt

import irgnm_hpc as irgnm
from irgnm_hpc.linalg import cholesky
from irgnm_hpc.models import resistivity

WORLD = fd.COMM_WORLD
TILTED = irgnm.Parameter(prior=0.0, start=tilt)
COUNTS = {2: 2, None: WORLD.size}  # what is asked for, and what that gives


def wavenumbers(comm):
    """Three operators, each with ten electrodes that are their own adjoints."""
    first = np.arange(10)
    pairs = irgnm.Electrodes(first, -1, (first + 3) % 10, (first + 5) % 10, positions=scattered(10))
    data = irgnm.Data(pairs, np.zeros(10), 1.0, combination=[0.5, 0.3, 0.2])
    experiments = [irgnm.Experiment(options={"wavenumber": k}) for k in (0.5, 1.0, 3.0)]
    return irgnm.Problem(
        square(4, comm), irgnm.Model(resistivity.residual), data, experiments=experiments, parameter=TILTED
    )


def drifting(comm):
    """Not symmetric, and fixed only up to a constant."""

    def residual(q, u, v, speed):
        x = fd.SpatialCoordinate(u.function_space().mesh())
        return (fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) + (fd.Constant(speed) * u.dx(0) - x[0] + 0.5) * v) * fd.dx

    data = irgnm.Data(irgnm.Points(scattered(12), experiment=np.arange(12) % 2), np.zeros(12), 1.0)
    experiments = [irgnm.Experiment(options={"speed": speed}) for speed in (0.5, 2.0)]
    return irgnm.Problem(square(4, comm), irgnm.Model(residual), data, experiments=experiments, parameter=TILTED)


@pytest.mark.mpi
@pytest.mark.parametrize("make", [wavenumbers, drifting])
def test_readings_sensitivities_and_estimates_are_those_of_one_rank(make):
    def findings(iterate):
        rows, comm = iterate.linearisation.jacobian.rows, iterate.level.comm
        return [iterate.state.residuals, comm.allreduce(rows @ rows.T), iterate.eta3.value]

    alone = findings(start_of(make(fd.COMM_SELF)))
    for asked, count in COUNTS.items():
        start = start_of(make(WORLD), teams=asked)
        for found, wanted in zip(findings(start), alone, strict=True):
            assert found == pytest.approx(wanted, abs=1e-8 * np.abs(wanted).max())
        assert start.level.solvers.strategy.teams.count == count
        left_to_mumps = make is drifting or cholesky.analyze is None
        assert all(solver.in_teams == bool(asked or left_to_mumps) for _, solver in start.state.solvers())


@pytest.mark.mpi
def test_a_nonlinear_run_takes_the_same_steps_and_resumes_in_other_teams(shared_tmp_path):
    posed = problem(square(4, fd.COMM_SELF), irgnm.Model(conducts_more_when_hot), sigma=1e-2)

    def run(comm, steps=60, teams=None, **options):
        settings = {"method": irgnm.Method(max_steps=steps), "refinement": irgnm.Refinement(strategy="uniform")}
        own = replace(posed, mesh=square(4, comm))
        return solve(own, solver=irgnm.Solver(teams=teams), report=False, **settings, **options)

    alone = run(fd.COMM_SELF)
    assert not run(WORLD, 1, teams=100, out=shared_tmp_path).converged
    resumed = run(WORLD, teams=2, out=shared_tmp_path, resume=True)
    assert resumed.converged
    assert [step.I4 for step in resumed.history.steps] == pytest.approx([step.I4 for step in alone.history.steps], 1e-6)


@pytest.mark.parametrize(("teams", "message"), [(0, "at least 1"), (1.5, "a whole number"), ("auto", "number")])
def test_the_count_must_be_a_whole_number(teams, message):
    with pytest.raises(irgnm.InputError, match=f"solver.teams must be .*{message}"):
        irgnm.Solver(teams=teams)
