"""The answer in words, which are only as strong as the evidence."""

import math

from hybridfilt.learning.field.attraction import CLEAR, SIGNIFICANT
from hybridfilt.learning.field.effects import Interval
from hybridfilt.learning.field.summary.finding import Finding

_STRONG = 0.001


def answer(finding: Finding) -> str:
    if not finding.fit.detected:
        most = _rounded(finding.attraction.drift_speed)[2]
        return f"{verdict(finding)} Any uniform drift is below {most} {finding.unit()}, with 95% confidence."
    speed, index, responding = (with_interval(name, interval) for name, interval in finding.effects.items())
    return (
        f"{verdict(finding)} With 95% intervals: drift speed {speed} {finding.unit()}, forward migration index "
        f"{index}, time spent responding {responding}."
    )


def verdict(finding: Finding) -> str:
    """Whether there is a field, and where."""
    found, evidence = finding.attraction, p_value(finding.attraction.p_value)
    if found.p_value > SIGNIFICANT:
        return (
            f"No field was detected ({evidence}): chance can explain where these {len(finding.tracks):,} tracks went."
        )
    if not found.detected:
        return f"No field was detected: there is a hint of one ({evidence}), but it does not predict held-out tracks."
    claims = {
        "source": "a source draws the cells",
        "direction": "the cells drift in one direction",
        "irregular": "a field draws the cells",
    }
    if found.p_value <= CLEAR:
        strength = "Strong evidence" if found.p_value < _STRONG else "Evidence"
        return f"{strength} that {claims[found.shape]} ({evidence}): {place(finding)}."
    return (
        f"Weak evidence that {claims[found.shape]} ({evidence}), which chance can give, so repeat the experiment. "
        f"If it is real: {place(finding)}."
    )


def p_value(value: float) -> str:
    return "p < 0.001" if value < _STRONG else f"p = {value:.2g}"


def place(finding: Finding) -> str:
    found, axes = finding.attraction, finding.map.axes
    if found.source is not None and found.source_radius is not None:
        digits, unit = _digits(found.source_radius), f" {finding.tracks.position_unit}".rstrip()
        centre = ", ".join(f"{value:.{digits}f}" for value in found.source.tolist())
        return f"within {found.source_radius:.{digits}f}{unit} of ({centre}){unit}".replace("-", "−")
    if found.direction is None or found.direction_margin is None:
        return "no single source or direction describes it" if found.detected else "none"
    shares = dict(zip(axes, found.direction.tolist(), strict=True))
    main = " and ".join(f"{'+' if share > 0 else '−'}{axis}" for axis, share in shares.items() if abs(share) > 0.38)
    if len(axes) == 1:
        return f"along {main}"
    vector = ", ".join(f"{round(share, 2) + 0.0:.2f}" for share in shares.values()).replace("-", "−")
    return f"along {main}, within {math.ceil(math.degrees(found.direction_margin))}° of ({vector})"


def with_interval(name: str, interval: Interval | None) -> str:
    """One of `Finding.effects`, as ``0.12 (0.07 to 0.17)``."""
    if interval is None:
        return "–"
    parts = [f"{value:.0%}".replace("-", "−") for value in interval] if name == "responding" else _rounded(interval)
    return "{} ({} to {})".format(*parts)


def _rounded(interval: Interval) -> list[str]:
    digits = _digits(interval.high - interval.low)
    return [f"{round(value, digits) + 0.0:.{digits}f}".replace("-", "−") for value in interval]


def _digits(spread: float) -> int:
    """The decimal places that show two digits of ``spread``."""
    return max(0, 1 - math.floor(math.log10(spread))) if 0 < spread < math.inf else 2
