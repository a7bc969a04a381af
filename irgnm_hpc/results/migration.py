"""Records of earlier formats, brought up to the current one as they are read. The files stay as they are."""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]

_KNOWN_NOISE = {"stop": "discrepancy", "noise_factor": 1.0, "noise_interval": None, "effective_readings": None}


def _to_format_2(record: Record) -> Record:
    """Format 1 knew no final check, no notes, no shift of the prior, no damped steps, no jumps, no evidence, no
    time, and one parameter only."""

    def with_findings(holder: Record) -> Record:
        steps = [step | {"damped": False} for step in holder.get("steps", ())]
        key = "refinement_history" if "status" in holder else "refinements"
        refinements = [refinement | {"time_steps": None} for refinement in holder.get(key, ())]
        return holder | {"steps": steps, key: refinements, "check": None, "notes": [], "prior_shift": 0.0}

    if "status" in record:  # a summary
        return with_findings(record) | {"checked_misfit_over_noise": None} | _KNOWN_NOISE
    if "history" in record:  # a checkpoint
        method = record["settings"]["method"] | {"stop": "discrepancy"}
        settings = record["settings"] | {"samples": 0, "method": method}
        history: Record = with_findings(record["history"]) | {"unknowns": {}, "offsets": [], "time_nodes": []}
        return record | {"history": history, "parameters": None, "discontinuous": [], "settings": settings}
    return record


def _to_format_3(record: Record) -> Record:
    """Format 2 knew no point electrodes and no name for exp(q), nor teams, and estimated errors at every step."""
    if "history" not in record:
        return record
    refinement = record["settings"]["refinement"] | {"estimate": "every_step"}
    settings = {"refinement": refinement, "solver": record["settings"]["solver"] | {"teams": None}, "exponential": None}
    return record | {"survey": False, "settings": record["settings"] | settings}


def _to_format_4(record: Record) -> Record:
    """Format 3 solved every KKT system in its reduced form, had no choice of how to refine, and kept no
    electrodes' names."""

    def with_solver(holder: Record) -> Record:
        return holder | {"steps": [step | {"kkt_solver": "reduced"} for step in holder.get("steps", ())]}

    if "history" not in record:
        return with_solver(record) if "status" in record else record
    settings = record["settings"]
    choices = {
        "refinement": settings["refinement"] | {"engine": "auto"},
        "solver": settings["solver"] | {"kkt": "auto"},
    }
    return record | {"history": with_solver(record["history"]), "settings": settings | choices, "electrode_names": None}


def _to_format_5(record: Record) -> Record:
    """Format 4 took the errors to be independent and every sensor to be sound, and knew no series and no laws. Entries
    that it lacks besides, such as a constant's interval or the last state, are optional."""

    def with_knots(holder: Record, key: str) -> Record:
        return holder | {key: [refinement | {"knots": None} for refinement in holder.get(key, ())]}

    if "status" in record:
        findings: Record = {"noise_correlation": None, "suspects": [], "unexplained": None, "doubts": []}
        return with_knots(record, "refinement_history") | findings
    if "history" in record:
        history: Record = with_knots(record["history"], "refinements") | {"noise": {}, "curves": {}}
        return record | {"history": history, "curves": {}}
    return record


# By the format that they start from.
_MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: _to_format_2,
    2: _to_format_3,
    3: _to_format_4,
    4: _to_format_5,
}


def migrated(record: Record) -> Record:
    """The summary, or the record of an HDF5 file, in the newest format."""
    while migration := _MIGRATIONS.get(record["format"]):
        record = migration(record) | {"format": record["format"] + 1}
    return record
