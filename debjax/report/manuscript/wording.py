"""Numbers and lists as a paper writes them."""

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from debjax.report.manuscript.escaping import SUPERSCRIPTS
from debjax.report.manuscript.markup import cite

type Summary = Mapping[str, Any]

MOST_NAMED = 6
"""A sentence names so many things at most, and otherwise counts them."""

_PACKAGES = {
    "debjax": ("debjax", "debjax2026"),
    "jax": ("JAX", "bradbury2018"),
    "diffrax": ("Diffrax", "kidger2021"),
    "numpyro": ("NumPyro", "phan2019"),
    "arviz": ("ArviZ", "martin2026"),
}
_TIMES = "\N{NO-BREAK SPACE}\N{MULTIPLICATION SIGN}\N{NO-BREAK SPACE}"


def recorded(summary: Summary) -> Mapping[str, Any]:
    """Give the summary's record of its methods. That of the first release is empty."""
    return summary.get("methods", {})


def joined(items: Iterable[str]) -> str:
    """Join some phrases with commas and a last "and". Each is given once."""
    *others, last = list(dict.fromkeys(items)) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: float, noun: str, plural: str = "") -> str:
    """Write a count with its noun.

    Examples:
        >>> counted(1, "start"), counted(12000, "draw"), counted(2, "series", "series")
        ('1 start', '12,000 draws', '2 series')
    """
    return f"1 {noun}" if count == 1 else f"{count:,.0f} {plural or noun + 's'}"


def quoted(name: str) -> str:
    """Put a name in quotation marks."""
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"


def with_unit(value: str, unit: str) -> str:
    """Put a unit after a number, unless the study has not named it.

    Examples:
        >>> with_unit("0.5", "1/h"), with_unit("8", "mg/L"), with_unit("2", "[x0]")
        ('0.5 h⁻¹', '8 mg/L', '2')
    """
    unit = written_unit(unit)
    return value if "[" in unit or unit.startswith("time") else f"{value} {unit}".strip()


def written_unit(unit: str) -> str:
    """Raise a unit's powers. A reciprocal becomes one, since a number would run into `1/h`.

    Examples:
        >>> written_unit("J/d/cm^3"), written_unit("1/d^2"), written_unit("cm^0.5")
        ('J/d/cm³', 'd⁻²', 'cm^0.5')
    """
    if unit.endswith("/"):  # an inversion may leave the unit of time blank
        unit += "[t]"
    unit = re.sub(r"^1/([^\W\d]+)(?:\^(\d))?$", lambda m: f"{m[1]}^-{m[2] or 1}", unit)
    # Only a caret that follows a name, a number or a bracket is a power.
    power = r"(?<=[\w)\]])\^(-?\d+)(?![\d.]|/\d)"
    return re.sub(power, lambda m: "".join(map(SUPERSCRIPTS.__getitem__, m[1])), unit)


def package(summary: Summary, name: str) -> str:
    """Name a package with the version that made the result, and cite it."""
    title, key = _PACKAGES[name]
    version = summary["versions"].get(name, "unknown")
    return f"{title} {cite(key)}" if version == "unknown" else f"{title} {version} {cite(key)}"


def number(value: float, digits: int = 6) -> str:
    """Write a number with at most so many significant digits, and no zeros after the last.

    Examples:
        >>> number(0.25), number(1e-6), number(1200.0)
        ('0.25', '10⁻⁶', '1200')
    """
    if not math.isfinite(value):
        return str(value)
    return _written(Decimal(f"{value:.{digits}g}").normalize()).removeprefix(f"1{_TIMES}")


def rounded_interval(
    estimate: float, lower: float | None, upper: float | None
) -> tuple[str, str, str]:
    """Round an estimate and the ends of its interval to the precision that the interval supports.

    All three end at the second significant digit of the interval's shorter arm. The end of an arm
    that is over ten times as long is rounded by its own length, and a small end of an interval
    that excludes 0 keeps two digits. An end that is `None` is open, and is written as nothing.

    Examples:
        >>> rounded_interval(0.393637, 0.377853, 0.410081)
        ('0.394', '0.378', '0.410')
        >>> rounded_interval(8.123, 0.04321, 1534.2)
        ('8.1', '0.043', '1500')
        >>> rounded_interval(1234.5, 1012.3, None)
        ('1230', '1010', '')
    """
    arms = [abs(end - estimate) if end is not None else 0.0 for end in (lower, upper)]
    if not any(arms):
        text = _to_place(estimate, _place(estimate, 2 if None in (lower, upper) else 4))
        return text, "" if lower is None else text, "" if upper is None else text
    shortest = min(filter(None, arms))
    excludes_zero = not (lower is not None and upper is not None and lower <= 0 <= upper)

    def written(value: float | None, arm: float) -> str:
        if value is None:
            return ""
        place = _place(arm if arm > 10 * shortest else shortest, 2)
        if value and excludes_zero:
            place = min(place, _place(value, 2))
        return _to_place(value, max(place, _place(value, 12)) if value else place)

    return written(estimate, shortest), written(lower, arms[0]), written(upper, arms[1])


def _place(value: float, digits: int) -> int:
    """Give the power of ten of the last of so many significant digits."""
    return Decimal(f"{value:.{digits - 1}e}").adjusted() - digits + 1 if value else 0


def _to_place(value: float, place: int) -> str:
    return _written(Decimal(round(Decimal(value).scaleb(-place))).scaleb(place))


def _written(value: Decimal) -> str:
    """Write all the digits of a number, with a power of ten if it is very large or small."""
    power = value.adjusted()
    if not value:
        return "0"
    if -4 <= power < 6:
        text = f"{value:f}"
    else:
        raised = "".join(SUPERSCRIPTS[one] for one in str(power))
        text = f"{value.scaleb(-power):f}{_TIMES}10{raised}"
    return text.replace("-", "\N{MINUS SIGN}")
