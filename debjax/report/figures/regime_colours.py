"""The colour of each regime. It depends on the regime's name alone, so every figure agrees."""

import colorsys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

_FIXED = {
    "washout": "#d4d4d4",
    "undetermined": "#8f8f8f",
    "unbounded": "#c9b79c",
    "failed": "#4d4d4d",
}
# Hues in degrees, for one, two and more surviving species.
_STEADY = (208, 130, 176)
_OSCILLATING = (54, 34, 10)
# For a regime with several outcomes: if all are steady, and if one oscillates.
_EITHER = (262, 328)
# The regimes of one hue differ in lightness and a little in hue, by the names of their species.
_VARIANTS = ((0.72, -8), (0.79, 0), (0.63, 8), (0.85, 0))
_HATCHES = ("", "//", "\\\\", "..", "xx", "oo")


def regime_colour(name: str) -> str:
    """Return the colour of a regime of `steady` or `bifurcate`.

    Steady regimes are blue or green, oscillating ones yellow to red, and those that depend on the
    start violet or pink.
    """
    if name in _FIXED:
        return _FIXED[name]
    if " or " in name:
        return _variant(_EITHER["oscillating" in name], name)
    kind, _, species = name.partition(": ")
    hues = _OSCILLATING if kind.startswith("oscillating") else _STEADY
    return _variant(hues[min(species.count(","), 2)], species.replace(", ", ""))


def ending_colour(name: str) -> str:
    """Return the colour of a way in which a sweep's runs end, such as `steady without x2`.

    A sweep names the states that are lost, and does not know which states are species. Its colours
    are those of the like regimes in a chain of prey `x1` and predator `x2`.
    """
    if name in _FIXED:
        return _FIXED[name]
    kind, _, lost = name.partition(" without ")
    names = [word for word in lost.replace(",", "").split() if word != "and"]
    # The names of the lost states choose the variant, which for x2 is that of x1 surviving.
    variant = "".join(names) + "3"
    if kind == "unsettled":
        return _variant(290, variant, saturation=0.25) if names else _FIXED["undetermined"]
    if kind == "cycle":
        return _variant(_OSCILLATING[0], variant) if names else regime_colour("oscillating: x1, x2")
    if len(names) > 1:
        return _FIXED["washout"] if names == ["x1", "x2"] else _variant(208, variant, 0.12)
    return _variant(_STEADY[0], variant) if names else regime_colour("steady: x1, x2")


def hatches(colours: Sequence[str]) -> list[str]:
    """Return a hatching for each colour, which tells apart any regimes that happen to share one."""
    seen: Counter[str] = Counter()
    found = []
    for colour in colours:
        found.append(_HATCHES[seen[colour] % len(_HATCHES)])
        seen[colour] += 1
    return found


def hatch_regions(panel: Axes, x: Any, y: Any, codes: np.ndarray, colours: Sequence[str]) -> None:
    """Draw the `hatches` over a map, whose `codes` are indices into the `colours`."""
    for code, hatch in enumerate(hatches(colours)):
        if hatch and min(codes.shape) > 1:
            panel.contourf(x, y, codes == code, [0.5, 1.5], colors="none", hatches=[hatch])


def _variant(hue: float, text: str, saturation: float = 0.62) -> str:
    # A plain sum, so that x1, x2, x3 and x4 all differ.
    lightness, turn = _VARIANTS[sum(map(ord, text)) % len(_VARIANTS)]
    return to_hex(colorsys.hls_to_rgb((hue + turn) / 360, lightness, saturation))
