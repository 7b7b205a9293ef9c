"""The words for each assumption of an inversion in steady growth, and for what would settle it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple


class AssumptionWords(NamedTuple):
    """What an assumption is about, how one tried value of it reads, and what to measure."""

    meaning: str
    value: str
    settled_by: str


ASSUMPTIONS: Mapping[str, AssumptionWords] = {
    "growth": AssumptionWords(
        "the growth law",
        "times size^{:.2g}",
        "measure the sizes of some dividing cells too, and let the growth law be inferred; or "
        "film a few cells as they grow",
    ),
    "growth_cv": AssumptionWords(
        "the variation of the growth rate between cells",
        "{:.0%}",
        "film some cells, and compare their growth rates",
    ),
    "rate": AssumptionWords(
        "the rate that was given", "times {:.3g}", "measure the doubling time more exactly"
    ),
    "daughter_fraction": AssumptionWords(
        "the daughter's share",
        "{:.3g}",
        "measure some dividing cells and their daughters, in the same way as the other cells",
    ),
    "daughter_sd": AssumptionWords(
        "the spread of the daughter's share",
        "{:.2g}",
        "measure both daughters in some divisions",
    ),
    "blur": AssumptionWords(
        "the error of a measured size",
        "{:.1%}",
        "measure beads of one size, or the same cells twice",
    ),
    "roughness": AssumptionWords(
        "the roughness of the free curves", "times {:.2g}", "count more cells, in narrow bins"
    ),
    "control": AssumptionWords(
        "the choice of sizer or adder",
        "{}",
        "follow some cells from birth to division, and plot one size against the other",
    ),
    "division": AssumptionWords(
        "the form of the division rate", "{}", "measure the sizes of some dividing cells"
    ),
}


def values_tried(name: str, values: Iterable[float | str]) -> str:
    """Write the values of an assumption that were tried.

    Examples:
        >>> values_tried("daughter_fraction", [0.42, 0.5])
        '0.42 or 0.5'
    """
    return " or ".join(map(ASSUMPTIONS[name].value.format, values))


def main_assumption_sentence(name: str, down: float, up: float) -> str:
    """Say which assumption moves the mean size at division most, by what shares, and the remedy."""
    words = ASSUMPTIONS[name]
    return (
        f"The assumption that matters most is {words.meaning}, which can move the mean size by "
        f"{down:+.1%} to {up:+.1%}. To settle it, {words.settled_by}."
    )
