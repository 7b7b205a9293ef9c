"""A model as formulas, and the pieces that several models share."""

import dataclasses
import itertools
from collections.abc import Sequence

from debjax.errors import InputError

TINY = "1e-100"
"""Added to a denominator that can be 0 with its numerator. Unlike `where`, it makes no switch."""

# The rate of a synthesizing unit has a term for each subset of its substrates.
_MOST_SUBSTRATES = 5


@dataclasses.dataclass
class Twin:
    """The formulas of a model. They read its parameters and states by the model's own names.

    They are stated, and not printed from the model's code, since that is full of guards which no
    reader could follow. A test compares each twin with its model.

    Attributes:
        rates: each state's rate of change.
        named: the named quantities, each after those that it reads.
        derived: the quantities that depend on the parameters alone.
        labels: the unit and meaning of each named quantity that is no output of the model.
        starts: the formulas of starting values, in which `{NAME}` stands for the model's own start.
        events: for each event, its condition and the formulas of the states that it sets.
        notes: what a user should know before changing the values.
    """

    rates: dict[str, str] = dataclasses.field(default_factory=dict)
    named: dict[str, str] = dataclasses.field(default_factory=dict)
    derived: dict[str, str] = dataclasses.field(default_factory=dict)
    labels: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    starts: dict[str, str] = dataclasses.field(default_factory=dict)
    events: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def let(self, name: str, formula: str, meaning: str = "", unit: str = "") -> str:
        """Name a quantity, and return that name. An output of the model needs no `meaning`."""
        self.named[name] = formula
        if meaning:
            self.labels[name] = unit, meaning
        return name

    def complementary(self, name: str, arrivals: Sequence[str], what: str, unit: str = "") -> str:
        """Name the rate of a synthesizing unit that needs all of the named `arrivals`.

        That is one over the mean wait for the last of them, as in `1 / a + 1 / b - 1 / (a + b)`.
        It is written with their product on top, so that it is smooth where one of them is 0.
        """
        if len(arrivals) > _MOST_SUBSTRATES:
            raise cannot_write(f"a synthesizing unit of {len(arrivals)} substrates is too long")
        product = " * ".join(arrivals)
        meaning = f"synthesizing unit for {what}"
        if len(arrivals) == 2:
            a, b = arrivals
            formula = f"{product} * ({a} + {b}) / ({a}^2 + {product} + {b}^2 + {TINY})"
            return self.let(name, formula, meaning, unit)
        terms = [
            f"{'-' if size % 2 else '+'} 1 / ({' + '.join(subset)} + {TINY})"
            for size in range(2, len(arrivals) + 1)
            for subset in itertools.combinations(arrivals, size)
        ]
        shared = " ".join(terms).removeprefix("+ ")
        overlap = self.let(f"{name}_overlap", shared, f"overlap of the waits in {name}")
        alone = " + ".join(map(" * ".join, itertools.combinations(arrivals, len(arrivals) - 1)))
        formula = f"{product} / ({alone} - {product} * {overlap} + {TINY})"
        return self.let(name, formula, meaning, unit)


def cannot_write(reason: str) -> InputError:
    """Return the error for a model that formulas cannot express."""
    return InputError(f"it cannot be written as equations: {reason}.")


def needs_root(way_out: str = "") -> InputError:
    """Return the error for a model whose growth rate has no formula."""
    reason = "growth on several reserves is the root of an equation, and has no formula"
    return cannot_write(f"{reason}. {way_out}" if way_out else reason)
