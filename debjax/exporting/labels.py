"""The unit and the meaning of each exported name."""

from debjax.inference.experiment import INITIAL
from debjax.study.compiled import CompiledStudy
from debjax.study.labels import Label

# What the export's own names end in.
_ENDINGS = {
    "at_start": "{} at the start",
    "count": "how often {} has happened, beyond the times that are listed",
    "earliest": "when {} first happened",
    "form": "which of its formulas {} follows",
    "gap": "time between the last two of {}",
    "latest": "when {} last happened",
    "moves": "1 if {} changes, and 0 if it is held",
    "on": "1 if {} happens, and 0 if not",
    "runs": "1 if time passes for schedules, and 0 on the way to a steady state",
}


def label_of(name: str, compiled: CompiledStudy) -> Label:
    """Return the label of a name, of an element of an array, or of one experiment's estimate."""
    whole = name.partition("[")[0]
    stem, _, ending = whole.replace(" ", ".").rpartition(".")
    if stem and ending in _ENDINGS:
        return Label("", _ENDINGS[ending].format(stem))
    if stem and ending in ("state", "shared", "value"):
        whole = stem
    if whole == f"{INITIAL}t":
        return Label(compiled.units.get("t", ""), "the study's time at the start")
    owner, _, rest = whole.partition(".")
    is_own = owner in compiled.parsed.starts or owner in compiled.parsed.levels
    names = (name, whole, rest) if is_own else (name, whole)
    known, meanings = compiled.model_labels, compiled.parsed.keys.meanings
    label = next((known[key] for key in names if key in known), Label())
    unit = "" if "[" in label.unit else label.unit  # as in [x1]/h, where that of x1 is not known
    return Label(
        next((compiled.units[key] for key in names if key in compiled.units), unit),
        next((meanings[key] for key in names if key in meanings), label.meaning),
    )
