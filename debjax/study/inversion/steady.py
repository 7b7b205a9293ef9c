"""Reading the study of an inversion, and specifying the inversion for cells in steady growth."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
import tomli_w

from debjax.errors import InputError, require_known, suggest
from debjax.formulas import parse_formula
from debjax.inference.parameters.free import FreeParameter
from debjax.inference.parameters.priors import Prior
from debjax.inversion.adder import ADDED
from debjax.inversion.assumptions import MOST_UNCERTAINTY
from debjax.inversion.division_kernel import DivisionKernel
from debjax.inversion.histogram import Histogram
from debjax.inversion.observation import KINDS, Kind
from debjax.inversion.problem import DEBRIS
from debjax.inversion.rates import SHAPES, SIZE
from debjax.inversion.setup import InversionSpec
from debjax.models.parameters import DOMAINS
from debjax.simulation.forcing import Expression
from debjax.study.compiled import RawStudy
from debjax.study.data.size_tables import Sizes, read_size_table
from debjax.study.data.sources import Sources
from debjax.study.locations import at
from debjax.study.snapshot import STUDY_FILE
from debjax.study.spec.distributions import storable
from debjax.study.spec.schema import FORMAT, InversionKeys, SizesKeys, require_format
from debjax.study.spec.values import Estimate, read_value
from debjax.support.advice import option
from debjax.support.findings import Finding

TABLES = (*KINDS, "seen")
SMOOTH = "smooth"
# The formula for the growth rate of one cell under each named law.
_GROWTH = {"exponential": "rate * size", "linear": "rate"}
# A histogram needs this many bins with something in them to show a shape.
_FEWEST_BINS = 5
# A histogram of counts needs this many cells.
_FEWEST_CELLS = 30
# A smaller spread of the daughter fraction is lost in the noise of two histograms.
_LEAST_SD = 0.01


@dataclasses.dataclass(frozen=True)
class SizeStudy:
    """The study of an inversion, with its tables read.

    Attributes:
        raw: The document as it was given.
        keys: Its checked keys.
        tables: The keys and the histograms of each of the `TABLES` that it has.
        sources: The reader of its files.
    """

    raw: RawStudy
    keys: InversionKeys
    tables: Mapping[str, tuple[SizesKeys, Sizes]]
    sources: Sources

    @property
    def over_time(self) -> bool:
        """Whether the snapshot table holds histograms at several times."""
        return "snapshot" in self.tables and len(self.tables["snapshot"][1].histograms) > 1

    @property
    def units(self) -> dict[str, str]:
        """The units of `size` and `t`, where they are known."""
        told = next((sizes.unit for _, sizes in self.tables.values() if sizes.unit), "")
        return ({"size": told} if told else {}) | {str(k): v for k, v in self.keys.units.items()}

    @property
    def findings(self) -> list[Finding]:
        """Warnings of what looks wrong in the input, but can be used."""
        findings = [*self.sources.findings]
        findings += [one for _, sizes in self.tables.values() for one in sizes.findings]
        units = {sizes.unit for _, sizes in self.tables.values()} - {""}
        if len(units) > 1:
            findings.append(Finding("size-units-differ", units=sorted(units)))
        return findings

    def histogram(self, name: str) -> Histogram:
        """Return the one histogram of the table of this name."""
        return self.tables[name][1].only()

    def files(self) -> dict[str, bytes]:
        """Write the study and its histograms as self-contained files, by name."""
        document = {"format": FORMAT, **self.raw.document, "units": self.units}
        document["title"] = self.keys.title or self.raw.name
        files = {}
        for name, (keys, _) in self.tables.items():
            file = f"study-{name}.csv"
            frame = pd.DataFrame(dataclasses.asdict(self.histogram(name)))
            files[file] = frame.to_csv(index=False, lineterminator="\n").encode()
            document[name] = {"file": file, "edges": ["lower", "upper"], "counts": "counts"}
            document[name] |= keys.model_dump(include={"independent"}, exclude_none=True)
        return {STUDY_FILE: tomli_w.dumps(storable(document)).encode(), **files}


def read_size_study(raw: RawStudy) -> SizeStudy:
    """Check the keys, and read the tables."""
    require_format(raw.document)
    keys = InversionKeys.read(raw.document)
    sources = Sources(raw.folder)
    tables = {}
    for name in (name for name in TABLES if getattr(keys, name) is not None):
        with at(f"[{name}]" if raw.file or name != "snapshot" else ""):
            table_keys = SizesKeys.read(getattr(keys, name))
            tables[name] = table_keys, read_size_table(table_keys, sources)
    if not tables.keys() & {*KINDS}:
        raise InputError(
            "there are no sizes to fit. Give a [snapshot], [newborn] or [dividing] table."
        )
    return SizeStudy(raw, keys, tables, sources)


def steady_spec(study: SizeStudy) -> InversionSpec:
    """Specify the inversion for cells in steady growth, and check that the sizes allow it."""
    keys = study.keys
    if misplaced := keys.model_fields_set & {"driver", "period", "abundance", "dilution"}:
        raise InputError(
            f"{min(misplaced)} is for histograms over time. Name the column of times, or leave it "
            "out."
        )
    histograms: dict[Kind, Histogram] = {k: study.histogram(k) for k in KINDS if k in study.tables}
    for kind, histogram in histograms.items():
        with at(study.tables[kind][1].source):
            _require_enough(histogram)
    if keys.debris and "snapshot" not in histograms:
        raise InputError("debris is looked for in the snapshot, and there is none.")
    with at("growth"):
        growth = _law(_GROWTH.get(keys.growth, keys.growth), [*_GROWTH])
    with at("division"):
        division = SHAPES.get(keys.division) or _law(keys.division, [*SHAPES])
        if keys.control == "adder" and keys.division not in SHAPES and division:
            _require_added_alone(division)
    _check_uncertainty(keys.uncertainty)
    if growth is None and ("snapshot" not in histograms or len(histograms) < 2):
        raise InputError(
            "these sizes cannot separate growth from division: cells gather at a size both if they "
            "grow slowly there and if they do not divide. Assume a law, as in "
            f"{option('growth', 'exponential')} with {option('rate')}, or give a snapshot together "
            "with newborn or dividing sizes."
        )
    independent = {kind: study.tables[kind][0].independent or math.inf for kind in histograms}
    return InversionSpec(
        histograms,
        _division_kernel(keys, histograms),
        growth,
        division,
        keys.growth == "exponential",
        keys.rate or math.nan,
        _parameters(study, growth, division),
        keys.blur,
        keys.debris,
        independent,
        keys.control,
    )


def _require_added_alone(division: Expression) -> None:
    if SIZE in division.names:
        raise InputError(
            f'an adder\'s formula reads "{ADDED}", the size added since birth, and not "{SIZE}". '
            "It gives the chance of dividing per unit of size added."
        )


def _check_uncertainty(given: Mapping[str, float]) -> None:
    for name, value in given.items():
        with at(f"[uncertainty] {name}"):
            require_known(name, MOST_UNCERTAINTY, "assumption")
            if name == "control" and value not in (0, 1):
                raise InputError(f"give 1 to try both sizer and adder, or else 0, not {value:g}.")
            if not 0 <= value <= MOST_UNCERTAINTY[name]:
                raise InputError(f"it must be 0 to {MOST_UNCERTAINTY[name]:g}, not {value:g}.")


def _division_kernel(keys: InversionKeys, histograms: Mapping[Kind, Histogram]) -> DivisionKernel:
    """Describe how a mother's size is shared between her daughters.

    What the keys do not give is estimated from the first two moments of the newborn and the
    dividing sizes, if there are both.
    """
    given = DivisionKernel(keys.sampling, keys.daughter_fraction, keys.daughter_sd)
    if not {"newborn", "dividing"} <= histograms.keys():
        return given
    born, born_sd = histograms["newborn"].moments()
    mother, mother_sd = histograms["dividing"].moments()
    fraction, sd = given.fraction, given.sd
    if "daughter_fraction" not in keys.model_fields_set and given.followed == 1:
        fraction = round(min(max(born / mother, 0.2), 0.8), 4)
    if "daughter_sd" not in keys.model_fields_set:
        variance = (born**2 + born_sd**2) / (mother**2 + mother_sd**2) - (born / mother) ** 2
        if given.followed == 2:
            variance -= (fraction - 0.5) ** 2
        sd = min(math.sqrt(max(variance, 0.0)), 0.3 * min(fraction, 1 - fraction))
        sd = round(sd, 4) if sd > _LEAST_SD else 0.0
    return DivisionKernel(keys.sampling, fraction, sd)


def _require_enough(histogram: Histogram) -> None:
    if (filled := int((histogram.counts > 0).sum())) < _FEWEST_BINS:
        raise InputError(
            f"only {filled} of the bins hold anything, which shows no shape. It takes "
            f"{_FEWEST_BINS} or more: use narrower bins."
        )
    if histogram.is_counted and histogram.total < _FEWEST_CELLS:
        raise InputError(f"there are only {histogram.total:g} cells. Count some hundreds or more.")


def _law(text: str, named: list[str]) -> Expression | None:
    """Parse a rate's formula. `None` stands for a smooth function that is to be estimated."""
    if text == SMOOTH:
        return None
    formula = parse_formula(text)
    if formula.is_name and text not in (SIZE, ADDED, "rate"):
        hint = suggest(text, [SMOOTH, *named])
        raise InputError(f'there is no form "{text}". {hint} Or write a formula of the size.')
    return formula


def _parameters(
    study: SizeStudy, growth: Expression | None, division: Expression | None
) -> dict[str, float | FreeParameter]:
    """Read the value or the prior of each parameter that the study sets."""
    keys = study.keys
    given = dict(keys.parameters)
    needed = {name for law in (growth, division) if law for name in law.names} - {SIZE}
    if keys.control == "adder":
        if growth and ADDED in growth.names:
            raise InputError(f'the growth law cannot read "{ADDED}". Write it in "{SIZE}".')
        needed.discard(ADDED)
    elif ADDED in needed - {*given}:
        raise InputError(
            f'a formula reads "{ADDED}", the size added since birth, which only an adder has. Give '
            f"{option('control', 'adder')}."
        )
    # These parameters have default priors, so the study need not set them.
    built_in = set(SHAPES[keys.division].priors) if keys.division in SHAPES else set()
    if keys.debris:
        built_in.update(DEBRIS[:2])
    if keys.rate is None and (growth is None or ("rate" in needed and "rate" not in given)):
        raise InputError(
            "the growth rate is missing, and sizes alone cannot tell how fast time runs. Give "
            f"{option('rate')}: in a chemostat, exponential growth runs at the dilution rate."
        )
    if keys.rate is not None and growth is not None:
        if "rate" not in needed or "rate" in given:
            raise InputError("rate is given twice, or no formula reads it. Leave it out.")
        given["rate"] = keys.rate
    if unset := needed - built_in - {*given}:
        raise InputError(
            f'a formula reads "{min(unset)}", which has no value. Set it to a number, or to a '
            'prior such as { prior = "lognormal", median = 1, sigma = 1 }. The size is "size".'
        )
    values = {}
    for name, raw in given.items():
        with at(f"[parameters] {name}"):
            require_known(name, sorted(needed | built_in), "parameter")
            values[name] = _value(name, raw, study.sources, name in built_in)
    return values


def _value(name: str, raw: Any, sources: Sources, is_built_in: bool) -> float | FreeParameter:
    value = read_value(raw, sources)
    domain = DOMAINS["fraction" if name == DEBRIS[0] else "positive" if is_built_in else "real"]
    if isinstance(value, float):
        if not domain.holds(value):
            raise InputError(f"it must be {domain.words}, not {value:g}.")
        return value
    if isinstance(value, Estimate):
        if value.prior is None and math.isfinite(value.upper - value.lower):
            value = dataclasses.replace(value, prior=Prior("uniform", (value.lower, value.upper)))
        if value.prior is not None:
            return value.unknown(name, domain, math.nan)
    raise InputError("give a number, a prior, or both a lower and an upper bound.")
