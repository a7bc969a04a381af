"""Which of the convergence theorem's conditions held in a run."""

from collections.abc import Callable, Sequence
from typing import Any

from .history import StepRecord
from .rules import Rules

ROUNDING = 1 + 1e-9


def audit(steps: Sequence[StepRecord], rules: Rules, I3: float | None, eta3: float | None) -> dict[str, dict[str, Any]]:
    """Each condition by name. I3 and eta3 belong to the last iterate, which counts as one step after the last."""
    constants, method = rules.constants, rules.constants.method
    # Constants that break (taucond) leave (A) and (C) no room at all, which says nothing about the mesh.
    valid = constants.nearest_valid() if constants.broken() else constants
    previous_I4 = {after.step: before.I4 for before, after in zip(steps, steps[1:], strict=False)}

    def once(statement: str, held: bool | None) -> dict[str, Any]:
        return {"statement": statement, "held": held, "failed_steps": []}

    def each_step(statement: str, holds: Callable[[StepRecord], bool | None]) -> dict[str, Any]:
        verdicts = {step.step: holds(step) for step in steps}
        failed = [number for number, verdict in verdicts.items() if verdict is False]
        checked = bool(steps) and None not in verdicts.values()
        return {"statement": statement, "held": False if failed else checked or None, "failed_steps": failed}

    def within(eta: float | None, limit: float) -> bool | None:
        return None if eta is None else abs(eta) <= limit * ROUNDING

    ratios = [step.cone_ratio for step in steps if step.cone_ratio is not None]
    return {
        "constants": once("the constants satisfy (taucond) and (etacond3)", not constants.broken()),
        "band": each_step(
            f"beta puts I2 between {method.theta_low:g} and {method.theta_up:g} times I3",
            lambda step: (
                method.theta_low * step.I3 <= step.I2 * ROUNDING and step.I2 <= method.theta_up * step.I3 * ROUNDING
            ),
        ),
        "condition_A": each_step(
            f"condition (A), |eta1| <= {valid.c4:.2g} I3", lambda step: within(step.eta1, valid.c4 * step.I3)
        ),
        "condition_C": each_step(
            f"condition (C), |eta3| <= {valid.c_eta3:.2g} I3", lambda step: within(step.eta3, valid.c_eta3 * step.I3)
        ),
        "misfit_carries_over": each_step(
            f"a new mesh raises the misfit by at most {method.c3:.0%}, (etacond3)",
            lambda step: step.I3 <= (1 + method.c3) * previous_I4.get(step.step, step.I3),
        ),
        "eta2": each_step(
            f"eta2 falls with the misfit (at most {method.c1:g} I3)",
            lambda step: within(step.eta2, method.c1 * step.I3),
        ),
        "eta4": each_step(
            f"eta4 falls with the misfit (at most {method.c1:g} I3)",
            lambda step: within(step.eta4, method.c1 * step.I3),
        ),
        "full_steps": each_step("no step is backed off", lambda step: step.back_offs == 0),
        "tangential_cone": {
            **each_step(
                f"the cone ratio is at most the assumed {method.c_tc:g}",
                lambda step: within(step.cone_ratio, method.c_tc),
            ),
            "assumed": method.c_tc,
            "observed": max(ratios, default=None),
        },
        "discrepancy": once(
            "the last misfit is at most tau delta", None if I3 is None else I3 <= rules.noise.stop_level
        ),
        "final_mesh": once("the last misfit is resolved", None if I3 is None else within(eta3, rules.eta3_limit(I3))),
    }


def in_words(conditions: dict[str, dict[str, Any]], rules: Rules) -> list[str]:
    """The audit as a few sentences."""

    def listed(verdict: bool | None) -> str:
        return "; ".join(
            entry["statement"] + (f" (fails at {_ranges(entry['failed_steps'])})" if entry["failed_steps"] else "")
            for entry in conditions.values()
            if entry["held"] is verdict
        )

    headings = (("Held", True), ("Did not hold", False), ("Not checked", None))
    sentences = [f"{heading}: {listed(verdict)}." for heading, verdict in headings if listed(verdict)]
    if not conditions["constants"]["held"]:
        sentences.append(
            f"With tau = {rules.constants.tau:.3g} the theorem's conditions cannot all hold; practical mode "
            "trades them for a closer fit and applies its own limits."
        )
    if rules.constants.method.name != "irgnm":
        sentences.append("The theorem is about the IRGNM. It does not cover this method, whatever held.")
    cone = conditions["tangential_cone"]
    if cone["observed"] is not None:
        consequence = "" if cone["held"] else " The theorem does not cover such steps, but they do not fail the run."
        sentences.append(
            f"The observed cone ratio reached {cone['observed']:.2g}, against {cone['assumed']:g} assumed."
        )
        sentences[-1] += consequence
    return [*sentences, "This is evidence, not proof: the eta are estimates and c_tc is an assumption."]


def _ranges(numbers: Sequence[int]) -> str:
    """[1, 2, 3, 5] -> "steps 1-3, 5"."""
    firsts = [number for number in numbers if number - 1 not in numbers]
    lasts = [number for number in numbers if number + 1 not in numbers]
    runs = [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
    return ("step " if len(numbers) == 1 else "steps ") + ", ".join(runs)
