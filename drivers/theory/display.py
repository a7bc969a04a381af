"""Markdown tables and figures."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure

from .runs import Row


def table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    rule = "|---" * len(header) + "|\n"
    first, *others = ("| " + " | ".join(map(str, line)) + " |\n" for line in (header, *lines))
    return first + rule + "".join(others)


def by_noise(results: dict[str, list[Row]]) -> str:
    """Several series of runs at the same noise levels, side by side."""
    return table(
        ["noise", *(f"{name}: {what}" for name in results for what in ("L2 error", "steps, unknowns"))],
        (
            [f"{rows[0]['noise']:.1e}"]
            + [cell for row in rows for cell in (f"{row['error']:.4f}", f"{row['steps']}, {row['state_dofs']:,}")]
            for rows in zip(*results.values(), strict=True)
        ),
    )


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.8 * count, 3.2), dpi=100, layout="constrained")
    axes = figure.subplots(1, count)
    for each in axes:
        each.grid(alpha=0.3)
    return figure, axes


def exceptions(rows: Sequence[Row]) -> str:
    """Every status but `converged`, and every condition of the audit that did not hold, in any of these runs."""
    words = {row["status"] for row in rows} - {"converged"}
    for name in {name for row in rows for name in row["not_held"]}:
        steps = sorted({step for row in rows for step in row["not_held"].get(name, ())})
        words.add(f"`{name}`" + (f" (step {', '.join(map(str, steps))})" if steps else ""))
    return ", ".join(sorted(words)) or "none"
