"""The table and the plot of a scaling study."""

import csv
from pathlib import Path
from typing import Any

TABLE, PLOT = "scaling.csv", "scaling.png"
Row = dict[str, Any]
SHOWN = {"kind": "s", "ranks": "d", "state_dofs": ",d", "pde_solves": "d", "seconds": ".2f", "work_seconds": ".2f"}
SHOWN |= {"speedup": ".2f", "efficiency": ".2f"}


def rows_of(kind: str, summaries: list[dict[str, Any]]) -> list[Row]:
    """Speed is unknowns per second of work, relative to the first run. That serves both kinds of study."""
    rows: list[Row] = []
    for summary in summaries:
        phases = summary["phase_seconds"]
        row = {"kind": kind, "ranks": summary["ranks"], "state_dofs": summary["state_dofs"]}
        row |= {"pde_solves": sum(summary["pde_solves"].values())}
        row |= {"seconds": summary["seconds"], "work_seconds": sum(phases.values())}
        first = rows[0] if rows else row
        row["speedup"] = row["state_dofs"] / first["state_dofs"] * first["work_seconds"] / row["work_seconds"]
        row["efficiency"] = row["speedup"] * first["ranks"] / row["ranks"]
        rows.append(row | {f"{phase.replace(' ', '_')}_seconds": seconds for phase, seconds in phases.items()})
    return rows


def write_table(folder: Path, rows: list[Row]) -> None:
    draft = folder / f"{TABLE}.part"
    with draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(column for row in rows for column in row)))
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(folder / TABLE)


def describe(rows: list[Row]) -> str:
    lines = [list(SHOWN), *([format(row[column], style) for column, style in SHOWN.items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def write_plot(folder: Path, rows: list[Row]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    time, efficiency = figure.subplots(1, 2)
    for kind, colour, marker in (("strong", "C0", "o"), ("weak", "C1", "s")):
        own = [row for row in rows if row["kind"] == kind]
        if not own:
            continue
        ranks, seconds = [row["ranks"] for row in own], [row["work_seconds"] for row in own]
        time.plot(ranks, seconds, color=colour, marker=marker, label=kind)
        ideal = [row["work_seconds"] * row["efficiency"] for row in own]
        time.plot(ranks, ideal, color=colour, linestyle=":", label=f"{kind}, ideal")
        efficiency.plot(ranks, [row["efficiency"] for row in own], color=colour, marker=marker, label=kind)
    efficiency.axhline(1, color="grey", linestyle=":")
    time.set(ylabel="seconds of work", yscale="log")
    efficiency.set(ylabel="parallel efficiency", ylim=(0, 1.1 * max(row["efficiency"] for row in rows)))
    counts = sorted({row["ranks"] for row in rows})
    for axes in (time, efficiency):
        axes.set_xscale("log", base=2)
        axes.set_xticks(counts, map(str, counts))
        axes.set_xlabel("ranks")
        axes.legend()
    draft = folder / f"{PLOT}.part"
    figure.savefig(draft, format="png", dpi=150)
    draft.replace(folder / PLOT)
