"""Numbers, times and names as text. It imports no drawing library, so the terminal can use it."""

import re
from datetime import datetime, timedelta

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def shortened(text: str, most: int) -> str:
    """One line of at most `most` characters, with none that an SVG reader refuses."""
    text = _UNPRINTABLE.sub("\ufffd", text)
    return text if len(text) <= most else text[: most - 1] + "…"


def listed(names: list[str], most: int) -> str:
    """The first `most` names, and how many more there are: "2-3, 8-21 +4"."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" +{more}" if more > 0 else "")


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant digits, and no exponent for a large number: 0.338, 3,715."""
    if value is None:
        return "\N{EN DASH}"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def tick_number(value: float, _position: float) -> str:
    """`number`, as the formatter of a chart's axis."""
    return number(value)


def interval(ends: tuple[float | None, float | None], digits: int = 3) -> str:
    """A confidence interval. An end is None where the samples are too few to bound it."""
    match [None if end is None else number(end, digits) for end in ends]:
        case [None, None]:
            return "too few samples"
        case [None, high]:
            return f"up to {high}"
        case [low, None]:
            return f"{low} or more"
        case texts:
            return "{} to {}".format(*texts)


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it: "40 ms", "10.28 s", "5 min", "4 h"."""
    seconds = round(seconds, 6)
    units = ((2 * 86400, 86400, "d"), (7200, 3600, "h"), (120, 60, "min"), (1, 1, "s"))
    for least_s, unit_s, unit in units:
        if seconds >= least_s:
            return f"{number(seconds / unit_s, 4 if unit_s == 1 else 3)} {unit}"
    return f"{number(seconds * 1000)} ms" if seconds else "0 s"


def clock(t_s: float, aligned: bool = False, epoch: datetime | None = None) -> str:
    """A time of the run to the millisecond: seconds, and from an hour on h:mm:ss; or its date."""
    if epoch is not None:
        date = (epoch + timedelta(milliseconds=round(t_s * 1000))).replace(tzinfo=None)
        text = date.isoformat(" ", "milliseconds")
        return text if aligned else text.rstrip("0").rstrip(".")
    whole_s, ms = divmod(round(t_s * 1000), 1000)
    fraction = f".{ms:03d}" if aligned else f".{ms:03d}".rstrip("0").rstrip(".")
    if whole_s < 3600:
        return f"{whole_s}{fraction} s"
    return f"{whole_s // 3600}:{whole_s // 60 % 60:02d}:{whole_s % 60:02d}{fraction}"
