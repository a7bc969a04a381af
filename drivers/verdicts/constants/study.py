"""Solve each seed's problem, and tally verdicts, intervals, claims about the noise, and error bars."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import irgnm_hpc as irgnm

from .trial import Trial, draw

HEADER = "seed  verdict  status          covered  bars/LS  correlation  suspects  seconds  problem"
COVERAGE, MOST_CLAIMS, BARS = (0.90, 0.99), 1 / 20, (0.8, 1.2)


@dataclass
class Study:
    """The lists hold what the converged runs gave."""

    covered: dict[str, list[bool]] = field(default_factory=dict)  # by the kind of errors
    ratios: list[float] = field(default_factory=list)  # under white noise, with sound sensors
    counts: Counter = field(default_factory=Counter)

    def try_seed(self, seed: int, wall_time: float, verbose: bool) -> tuple[str, str]:
        """The verdict, and a line about it."""
        trial, start = draw(seed), time.process_time()
        summary = irgnm.solve(trial.problem(), wall_time=wall_time, progress=verbose).summary
        seconds, verdict = time.process_time() - start, trial.verdict(summary)
        self.count(trial, summary)
        covered, ratios = trial.covered(summary), trial.bar_ratios(summary)
        correlation = "yes" if summary.get("noise_correlation") else "-"
        line = (
            f"{seed:4}  {verdict:8} {summary['status']:15} {sum(covered):2} of {len(covered)} "
            f"{f'{np.mean(ratios):.2f}' if ratios else '-':>8}  {correlation:11}  "
            f"{','.join(map(str, trial.named(summary))) or '-':8} {seconds:8.1f}  {trial}"
        )
        return verdict, line + ("" if verdict == "true" else f"\n      {summary['message']}")

    def count(self, trial: Trial, summary: dict[str, Any]) -> None:
        correlated, named = bool(summary.get("noise_correlation")), trial.named(summary)
        kind = "bad sensors" if trial.fault else "white noise" if trial.plain else "correlated noise"
        self.counts.update({kind: 1, f"{kind}, correlation": correlated, f"{kind}, suspects": bool(named)})
        self.counts.update({"claims": trial.plain and (correlated or bool(named))})
        self.counts.update({"named": bool(trial.fault) and named == trial.bad})
        if summary["status"] == "converged":
            self.covered.setdefault(kind, []).extend(trial.covered(summary))
            self.ratios += trial.bar_ratios(summary) if trial.plain else []

    @property
    def coverage(self) -> float:
        intervals = [own for kind in self.covered.values() for own in kind]
        return sum(intervals) / max(len(intervals), 1)

    @property
    def passes(self) -> bool:
        """The bars are judged by nine in ten, since a claim of correlation rightly widens some."""
        within = sum(BARS[0] <= own <= BARS[1] for own in self.ratios) >= 0.9 * len(self.ratios)
        few_claims = self.counts["claims"] <= MOST_CLAIMS * self.counts["white noise"]
        return COVERAGE[0] <= self.coverage <= COVERAGE[1] and few_claims and within

    def findings(self) -> Iterator[str]:
        kinds = ", ".join(f"{sum(own)} of {len(own)} with {kind}" for kind, own in sorted(self.covered.items()))
        yield f"The 95% intervals cover in {self.coverage:.1%}: {kinds}."
        for kind in ("white noise", "correlated noise", "bad sensors"):
            total, correlation, suspects = (self.counts[kind + own] for own in ("", ", correlation", ", suspects"))
            yield f"Of {total} problems with {kind}, {correlation} claim a correlation, and {suspects} name a suspect."
        yield f"Just the bad sensors are named in {self.counts['named']} of {self.counts['bad sensors']}."
        if self.ratios:
            least, median, most = np.percentile(self.ratios, [0, 50, 100])
            within = sum(BARS[0] <= own <= BARS[1] for own in self.ratios)
            yield (
                f"With white noise the error bars are {least:.2f} to {most:.2f} times those of least squares, with a "
                f"median of {median:.2f}; {within} of {len(self.ratios)} are within 20%."
            )
