"""Whether Matérn priors suit the mesh and the method, and what to say of settings that a prior leaves unused."""

from ..errors import InputError
from ..forward.level import Level
from ..method.settings import Method


def check_matern(level: Level, method: Method) -> None:
    problem, dimension, parts = level.context.problem, level.mesh.geometric_dimension, level.parameter.parts
    for part in level.parameter.fields:
        penalty, key = part.stated.penalty, f"{part.key}.penalty" if problem.parameters else "penalty"
        assert penalty is not None
        if isinstance(penalty.range, tuple) and len(penalty.range) != dimension:
            raise InputError(f"{key}.range has {len(penalty.range)} entries, but the mesh is {dimension}D.")
        if penalty.range == "estimate" and method.stopping_rule != "evidence" and not problem.states_prior:
            raise InputError(f'{key}.range is found by the evidence, which needs method.stop = "evidence".')
        if problem.states_prior and not (penalty.std or part.stated.scale):
            raise InputError(
                f"A stated std fixes beta for all parameters, so {part.key} needs a size too. Give it a Matérn prior "
                "with a std, or a scale."
            )
        if part.stated.scale and (len(parts) == 1 or penalty.std):
            cure = "" if penalty.std else ' To state how far it may vary, use a "matern" penalty with a std.'
            level.context.ledger.warn(
                f"{part.key}.scale only weighs one unknown against another, and is not used.{cure}"
            )
    if problem.states_prior and method.mode == "certified":
        raise InputError('Certified mode chooses beta, which penalty.std fixes. Remove that, or use "practical".')
