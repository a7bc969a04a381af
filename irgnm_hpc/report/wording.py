"""The report's sentences and tables."""

import ast
import math
from typing import Any

import numpy as np

from .. import models
from ..geometry import Array
from ..method.history import UNNAMED
from ..words import about_function, constant, counted, listed, power, typeset, with_error
from .pseudosections import Compared
from .scene import Scene
from .sensors import place, point_text

MOST_OUTLIERS = 50
LARGEST_RESIDUALS = MOST_CONSTANTS = 5
WELL_RESOLVED = 0.5
UNLIKELY = 0.01  # the chance that noise alone gives so large a residual

_HEADLINES = {
    "converged": "The answer fits the data",
    "step_limit": "Stopped short: out of steps",
    "mesh_limit": "Stopped short: the mesh is too coarse",
    "cannot_fit": "Stopped short: the data cannot be fitted",
    "forward_failed": "Stopped short: the PDE could not be solved",
    "interrupted": "Interrupted before the end",
    "unfinished": "This run has not ended",
}
_RESUME = "Run the same solve command with --resume to go on."


def number(value: float | None, digits: int = 3) -> str:
    """These many significant digits, without an exponent where whole digits are as short."""
    if value is None:
        return "–"
    return (f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e7 else f"{value + 0.0:,.{digits}g}").replace("-", "−")


def verdict(scene: Scene) -> dict[str, str]:
    status, message = scene.summary.get("status", "unfinished"), scene.summary.get("message", "")
    if status == "unfinished":
        message = (
            "It is still going, or was killed. This page shows its checkpoint after "
            f"{counted(len(scene.steps), 'step')}. If it was killed, run the same solve command with --resume."
        )
    elif status == "interrupted":
        cause = scene.summary.get("interrupted_by")
        message += f" The cause was {cause}. {_RESUME}" if cause else f" {_RESUME}"
    tone = {"converged": "good", "interrupted": "open", "unfinished": "open"}.get(status, "bad")
    headline = _HEADLINES.get(status, "Stopped short")
    if status == "converged" and (doubts := scene.summary.get("doubts")):
        headline, message, tone = "The run converged, but the fit is in doubt", " ".join([*doubts, message]), "open"
    elif status == "converged" and (suspects := scene.summary.get("suspects")):
        headline = "The answer fits the data, but for " + listed(f"{own['kind']} {own['name']}" for own in suspects)
        tone = "open"
    return {"status": status, "headline": headline, "message": message, "tone": tone}


def found(scene: Scene) -> list[str]:
    sentences = [sentence for own in scene.maps for sentence in _range(own)]
    sentences += [about_function(*own) for own in scene.summary.get("functions", {}).items()]
    for name, own in list(scene.summary.get("constants", {}).items())[:MOST_CONSTANTS]:
        sentences.append(
            ", so ".join(filter(None, [f"{name} is {typeset(constant(own))}", typeset(power(name, own))])) + "."
        )
    for own in scene.summary.get("predictions", [])[:MOST_CONSTANTS]:
        sentences.append(f"Predicted {own['name']}: {typeset(with_error(own['value'], own['std']))}.")
    fitted = {name.partition("[")[0] for name in scene.summary.get("constants", {})}
    if fitted and not scene.steps and scene.summary.get("status") == "converged":
        sentences.append("The constants were fitted.")
    elif not scene.steps:
        sentences.append("That is its starting value: no step was taken.")
    elif scene.summary.get("status") != "converged":
        sentences.append("It is the best iterate so far, and not a finished answer.")
    for name in scene.run.record["parameters"] or [None]:
        own, whose = scene.history["unknowns"].get(name, {}) if name else scene.history, f" of {name}" if name else ""
        if (prior := own.get("fitted_prior")) is not None:
            of_logarithm = ", as a logarithm" if scene.exponential else ""
            sentences.append(f"The fitted prior{whose} is {number(prior)}{of_logarithm}.")
        if (shift := own.get("prior_shift")) and (name or UNNAMED) not in fitted:
            sentences.append(
                f"The run added {number(shift)} to the prior{whose}, which was far from what the data ask for."
            )
    for name, error in scene.summary.get("relative_errors", {"It": scene.summary.get("relative_error")}).items():
        if error is not None:
            name = "Its logarithm" if scene.exponential else name
            sentences.append(f"{name} differs from the truth by {number(100 * error)}% in the L2 norm.")
    return sentences


def _range(scene: Scene) -> list[str]:
    values, subject = scene.run.at_vertices["parameter"], " ".join(filter(None, ["The parameter", scene.name]))
    shown, unit = scene.exponential, ""
    if shown:
        subject, unit = f"The {shown.name}", f" {shown.unit}".rstrip()
    own = values[scene.site.seen] if scene.site else values
    low, high, mean = (shown or np.asarray)(np.array([np.nanmin(own), np.nanmax(own), scene.mean(values)]))
    size = max(abs(low), abs(high))
    if high - low <= 1e-9 * size:
        return [f"{subject} is {number(low)}{unit} everywhere."]
    digits = 3 + max(int(math.log10(size / (high - low))), 0)  # enough to tell the two apart
    texts = [number(value, digits) for value in (low, high, mean)]
    span = f"{subject} ranges from {texts[0]} to {texts[1]}{unit}"
    if scene.site:
        return [f"{span} {'near the electrodes' if scene.site.coverage is None else 'where the data see it'}."]
    return [f"{span}, with a {'geometric ' if shown else ''}mean of {texts[2]}."]


def about_parameter(scene: Scene) -> list[str]:
    """What q stands for in a built-in model, and what the figures leave out of it."""
    problem, sentences = scene.run.record.get("fingerprint", {}), []
    if scene.run.case is not None and (name := problem.get("model.name")) in models.NAMES:
        # Importing the model would load Firedrake.
        description = ast.get_docstring(ast.parse(models.path(name).read_text(encoding="utf-8"))) or ""
        first = description.splitlines()[0].split(". ")[0].rstrip(".").replace("`", "")
        sentences.append(
            f"The model is {first}." if scene.run.record["parameters"] else f"The parameter is q in {first}."
        )
        if name == "diffusion" and scene.history["time_nodes"]:
            sentences.append("In time, storage u_t is added on the left.")
    if (shown := scene.exponential) and shown.earlier is not None:
        sentences.append(f"The {shown.name} is exp(q − prior), with a prior of {number(shown.earlier, 5)}.")
    elif shown:
        sentences.append(f"The {shown.name} is exp(q).")
    if (degree := problem.get("parameter.degree", 1)) > 1:
        sentences.append(
            f"The parameter has degree {degree}, but this page uses only its values at the vertices. "
            "irgnm-hpc sample gives it exactly."
        )
    return sentences


def fit(scene: Scene) -> list[str]:
    misfit, tau = scene.summary.get("misfit_over_noise"), scene.summary.get("tau")
    if not scene.summary:
        latest = (scene.steps[-1] if scene.steps else scene.run.record.get("start") or {}).get("misfit_over_noise")
        return [
            "Not known yet.",
            *([f"The misfit stands at {number(latest)} times the noise level."] if latest else []),
        ]
    if misfit is None or tau is None:
        return ["Not known: there is no prediction to compare with the data."]
    answer = "No." if misfit > tau else "Yes." if scene.summary["status"] == "converged" else "Only on this mesh."
    answer = "It is in doubt." if answer == "Yes." and scene.summary.get("doubts") else answer
    sentences = [
        f"{answer} The misfit is {number(misfit)} times the noise level, and the aim is {number(tau)} or less."
    ]
    if (checked := scene.summary["checked_misfit_over_noise"]) is not None:
        sentences.append(f"Checked on a finer mesh, it is {number(checked)}.")
    sentences += _survey_misfit(scene) + _noise(scene)
    if scene.residuals is not None:
        within = np.count_nonzero(np.abs(scene.residuals) <= 2)
        total = len(scene.residuals)
        sentences.append(
            f"Within 2 sigma: {within:,} of {counted(total, 'reading')} "
            f"({within / total:.0%}, where noise alone gives 95%)."
        )
        largest = np.abs(scene.residuals).max()
        if len(scene.outliers):
            sentences.append(f"The other readings contradict {counted(len(scene.outliers), 'possible outlier')}.")
        elif (
            misfit <= tau and not scene.summary.get("suspects") and total * math.erfc(largest / math.sqrt(2)) < UNLIKELY
        ):
            sentences.append(f"But the largest residual, {number(largest)} sigma, is more than noise explains.")
    return sentences


def _noise(scene: Scene) -> list[str]:
    summary, sentences = scene.summary, []
    if (left := summary.get("unexplained")) and scene.noise_factor != 1 and scene.survey is None:
        sentences.append(
            f"That level was found from the fit, which leaves {number(left['rms'])} rms unexplained, or "
            f"{number(100 * left['relative_rms'], 2)}% of the readings' size."
        )
    if summary.get("noise_correlation") and (effective := summary.get("effective_readings")):
        sentences.append(f"The errors are correlated, and the readings count as {effective:,.0f} independent ones.")
    for own in summary.get("suspects", ()):
        fate = "kept in the fit" if own["kept"] else "weighed down"
        count = counted(len(own["readings"]), "reading")
        sentences.append(f"The others contradict {own['kind']} {own['name']}, with {count}. It is {fate}.")
    return sentences


def _survey_misfit(scene: Scene) -> list[str]:
    """Against the stated errors, whatever noise level the run found."""
    readings = scene.run.readings
    if scene.survey is None or not {"fitted", "residuals"} <= set(readings):
        return []
    compared, residuals = Compared.of(scene), readings["residuals"][scene.survey.readings]
    if not (usable := np.isfinite(compared.misfits)).any():
        return []

    def measures(chosen: Array) -> tuple[str, str]:
        return number(np.sqrt(np.mean(compared.misfits[chosen & usable] ** 2))), number(np.mean(residuals[chosen] ** 2))

    text = "The relative rms misfit is {}%, and χ² is {} against the stated errors".format(*measures(usable | True))
    if compared.is_outlier.any() and (usable & ~compared.is_outlier).any():
        text += "; without the possible outliers, {}% and {}".format(*measures(~compared.is_outlier))
    return [f"{text}."]


def trust(scene: Scene) -> list[str]:
    sentences = []
    if scene.summary.get("status") != "converged":
        sentences.append("The run has not converged, so no part of the answer is settled.")
    sentences += [sentence for own in scene.maps for sentence in _resolved(own)]
    if scene.spectrum:
        informed = scene.spectrum["informed"]
        open_ended = not scene.spectrum["complete"] and informed >= len(scene.spectrum["eigenvalues"]) > 0
        sentences.append(f"The data inform {'at least ' * open_ended}{counted(informed, 'direction')}.")
    elif scene.summary.get("status") == "converged" and not any(
        own.site and own.site.coverage is not None for own in scene.maps
    ):
        sentences.append("This run has no resolution map. Expect the answer to be best near the sensors.")
    for own in scene.maps:
        if (std := own.run.at_vertices.get("std")) is not None:
            span, whose = (
                f"{number(np.nanmin(std[own.shown]))} to {number(np.nanmax(std[own.shown]))}",
                f" for {own.name}" if own.name else " in the logarithm" if own.exponential else "",
            )
            sentences.append(f"A local average's standard deviation is {span}{whose}.")
    resolved = scene.summary.get("audit", {}).get("final_mesh", {}).get("held")
    if resolved is False:
        sentences.append("The mesh's error in the last misfit is over its limit.")
    return sentences


def _resolved(scene: Scene) -> list[str]:
    sentences, whose = [], f" of {scene.name}" if scene.name else ""
    if scene.site and scene.site.coverage is not None and scene.site.clarity is not None:
        clear = scene.site.clarity >= 0.5
        sentences.append(
            f"The data see the parts of the picture{whose} that are not faded. "
            "Detail is lost with the distance from the electrodes."
            if clear[scene.shown].any()
            else f"The data are too weak to see any part{whose} well."
        )
    if (resolution := scene.run.at_vertices.get("resolution")) is not None:
        share = round(scene.mean((resolution >= WELL_RESOLVED).astype(float)), 9)
        vertices, resolution = scene.run.mesh.vertices[scene.shown], resolution[scene.shown]
        decimals = math.ceil(-math.log10(np.ptp(vertices, axis=0).max() / 100))
        best, worst = map(point_text, vertices[[np.nanargmax(resolution), np.nanargmin(resolution)]].round(decimals))
        region = "boundary" if scene.on_boundary else "part shown" if scene.zoomed else "domain"
        where = {0.0: "nowhere", 1.0: "everywhere"}.get(share, f"in {np.clip(share, 0.01, 0.99):.0%} of the {region}")
        where += " in the part shown" if scene.zoomed and share in (0, 1) else ""
        scale = f", for averages over a width of {number(scene.spectrum['width'])}" if scene.spectrum else ""
        sentences.append(f"The data outweigh the prior{whose} {where}{scale}.")
        sentences.append(f"They tell most near {best}, and least near {worst}.")
    return sentences


def final_check(scene: Scene) -> list[str]:
    if (check := scene.summary.get("check")) is None:
        return ["The misfit was not checked on another mesh."]
    sentences = [
        f"One more solve checked the answer, on {check['cells']:,} cells with {check['state_dofs']:,} unknowns, "
        f"with {'three times the time steps, ' * bool(scene.history['time_nodes'])}other quadrature and all known data "
        "evaluated afresh.",
        f"Its misfit is {number(check['misfit_over_noise'])} times the noise level, "
        f"against {number(scene.summary['misfit_over_noise'])} on the last mesh.",
    ]
    if (length := check["smallest_feature"]) is not None:
        sentences.append(f"A formula's features are sure to be seen down to a size of {number(length, 2)}.")
    return sentences


def uncertainty_note(scene: Scene) -> str:
    note, settings = scene.run.record.get("uncertainty_note"), scene.run.record.get("settings", {})
    if any("resolution" in own.run.at_vertices and "std" not in own.run.at_vertices for own in scene.maps):
        return f"{note or ''} Set output.uncertainty = true for the standard deviation."
    if note or scene.spectrum:
        return note or ""
    if scene.summary.get("status", "interrupted") == "interrupted":
        return "The spectrum and the resolution are computed when a run ends."
    if not settings.get("report", True):
        return "The spectrum and the resolution were not computed, since the run had output.report = false."
    return "There is no spectrum and no resolution map, since the run gave no answer to compute them at."


def worst_readings(scene: Scene, electrodes: list[str] | None) -> list[dict[str, Any]]:
    """The outliers, or if there are none the largest residuals; the worst first."""
    if scene.residuals is None:
        return []
    outliers = scene.outliers
    candidates, residuals = outliers if len(outliers) else np.arange(len(scene.residuals)), scene.residuals.copy()
    residuals[outliers] = [entry["residual"] for entry in scene.summary.get("outliers", ())]  # each left out of its fit
    order = np.argsort(-np.abs(residuals[candidates]), kind="stable")
    readings = scene.run.readings
    return [
        {
            "number": int(readings["lines"][i] if "lines" in readings else i),
            "place": place(scene.run, i, electrodes=electrodes),
            "value": f"{readings['values'][i]:.6g}".replace("-", "−"),
            "sigma": scene.noise_factor * readings["sigma"][i],
            "residual": residuals[i],
        }
        for i in candidates[order[: MOST_OUTLIERS if len(outliers) else LARGEST_RESIDUALS]]
    ]


def audit_remarks(scene: Scene) -> list[str]:
    """The audit's sentences, without those that the table repeats."""
    conditions = scene.summary.get("audit", {}).values()
    verdicts = [entry["held"] for entry in conditions]
    answer = "Yes: every condition held."
    if scene.summary.get("method") == "tikhonov":
        answer = "No: the theorem is about the IRGNM, and this run used the Tikhonov method."
    elif False in verdicts:
        answer = f"No: {verdicts.count(False)} of its {len(verdicts)} conditions did not hold."
    elif None in verdicts:
        answer = "No condition failed, but not all were checked."
    texts = scene.summary.get("audit_text", ())
    return [answer, *(text for text in texts if not any(entry["statement"] in text for entry in conditions))]


def phases(scene: Scene) -> list[tuple[str, float, float]]:
    """Each phase's name, seconds and share, the longest first."""
    seconds = dict(sorted(scene.history["phase_seconds"].items(), key=lambda entry: -entry[1]))
    if (rest := (scene.summary or scene.run.record).get("seconds", 0) - sum(seconds.values())) > 0:
        seconds["start-up and the rest"] = rest
    return [(name, spent, spent / (sum(seconds.values()) or 1)) for name, spent in seconds.items()]


def facts(scene: Scene) -> list[str]:
    """The run's size, for the line under the title."""
    record = scene.run.record
    entries = [
        counted(len(scene.run.readings["values"]), "reading"),
        counted(len(scene.steps), "step"),
        counted(len(scene.history["refinements"]), "refinement"),
        f"{len(scene.run.mesh.cells):,} cells in {scene.dimension}D",
        f"{number((scene.summary or record)['seconds'])} s on {counted(record['launches'][-1]['ranks'], 'rank')}",
    ]
    model = record["inputs"].get("model")
    return [f"model {model['name']}", *entries] if model else entries
