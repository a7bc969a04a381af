"""Whether the readings' times seem to be on another clock than the start."""

from ..forward.level import Level

FAR = 10  # times the span of the readings


def check_start(level: Level) -> None:
    """A source that is switched on just before the readings shows that their clock is meant."""
    if level.times is None:
        return
    times, breaks = level.context.problem.data.times, level.times.breaks
    first, last = times.min(), times.max()
    if first - breaks[breaks <= first][-1] > FAR * (last - first) > 0:
        level.context.ledger.warn(
            f"The PDE starts at t = {breaks[0]:.12g}, long before the readings, which lie between {first:.12g} and "
            f"{last:.12g}. If those are on a logger's own clock, set time.start to when the test began (start, in "
            "Python)."
        )
