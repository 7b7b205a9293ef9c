"""The forms of growth and loss that an inversion of histograms over time always tries.

The set is fixed, so that no form is chosen for the answer that it gives. It spans the usual
assumptions: rates per unit of size that are free curves, powers of size, or the same at all sizes,
and cells that never shrink.
"""

from typing import Literal, NamedTuple

from debjax.study.compiled import CompiledStudy
from debjax.study.spec.smooths import Smooth

type Shape = Literal["free", "power", "constant", "none"]

# A rate this many factors of e below its prior's median has no effect.
_VANISHED = -25.0


class Form(NamedTuple):
    """How growth and loss, per unit of size, depend on size."""

    name: str
    growth_by_size: Shape
    loss: Shape


FORMS = (
    Form("free curves", "free", "free"),
    Form("constant loss", "free", "constant"),
    Form("no loss", "free", "none"),
    Form("powers of size", "power", "power"),
    Form("exponential", "constant", "constant"),
)
AS_GIVEN = "as given"
"""The name of the first form, if the study has replaced growth or loss."""


def held_by_form(compiled: CompiledStudy) -> dict[str, dict[str, float]]:
    """Return the coefficients that each form holds, and their values. The first form holds none.

    A function that the study has replaced stays as it is given, and forms that then no longer
    differ are left out.
    """
    smooths = {
        setting.name: smooth
        for setting, smooth in compiled.parsed.smooths
        if smooth.keys.smooth == "size" and smooth.keys.log and smooth.keys.level
    }
    names = [name for name in Form._fields[1:] if name in smooths]
    first = FORMS[0].name if len(names) == 2 else AS_GIVEN
    found: dict[str, dict[str, float]] = {first: {}}
    for form in FORMS[1:]:
        held = {}
        for name in names:
            held |= _held(smooths[name], getattr(form, name))
        if held not in found.values():
            found[form.name] = held
    return found


def _held(smooth: Smooth, shape: Shape) -> dict[str, float]:
    """Hold the coefficients that leave this shape. The function is straight in log-log axes."""
    level, slope = smooth.straight
    held = {} if shape == "free" else dict.fromkeys(smooth.bends, 0.0)
    if shape in ("constant", "none"):
        held[slope] = 0.0
    if shape == "none":
        held[level] = _VANISHED / smooth.keys.sigma
    return held
