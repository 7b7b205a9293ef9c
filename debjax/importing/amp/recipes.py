"""The ways in which an entry might predict a set, with the likeliest first.

Names and units are only hints, and are sometimes wrong. So none of these is ever used unless the
stored errors confirm it, or the user does.
"""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

from debjax.importing.amp.entry import AmpEntry, AmpRecipe, AmpSet
from debjax.importing.amp.influences import Influences
from debjax.importing.amp.model import model_parameters

_MOST_VARIANTS = 24
_MOST_TEMPERATURES = 8

# What a datum in each unit is, where the model has 1.
_LENGTHS = {"cm": 1.0, "mm": 10.0, "mum": 1e4, "m": 0.01}
_WEIGHTS = {"g": 1.0, "mg": 1e3, "mug": 1e6, "ug": 1e6, "ng": 1e9, "kg": 1e-3}
_TIMES = {"d": 1.0, "h": 24.0, "yr": 1 / 365, "a": 1 / 365}
_MOLES_OF_OXYGEN = {"mol": 1.0, "mmol": 1e3, "mumol": 1e6, "nmol": 1e9, "mg": 32e3, "mug": 32e6}
_LITRES_OF_OXYGEN = {"ml": 24.4e3, "mul": 24.4e6}
_OXYGEN = {
    f"{amount}/{time}": factor / _TIMES[time]
    for amount, factor in (_MOLES_OF_OXYGEN | _LITRES_OF_OXYGEN).items()
    for time in ("d", "h")
}
_FACTORS = _LENGTHS | _WEIGHTS | _TIMES | _OXYGEN | {"%": 100.0, "#/yr": 365.0}

_GONADS = (
    "365 * c_T * k_M * g * ((1 - kap) - k_J * E_Hp / (p_Am * L_m^2 * (f * s_M)^3))"
    " / (f + kap * g * mu_E * d_V / (23.9 * E_G))"
)
_STAGES = [f"{size}{stage}" for size in ("L", "Ww", "Wd") for stage in "bjpi"]
_AT_FLEDGING = {"E_Hp": "E_Hx"}
_TRAITS: Mapping[str, Sequence[AmpRecipe]] = {
    **{name: [AmpRecipe(name)] for name in (*_STAGES, "Wd0", "Ri", "JOi")},
    **{f"{size}x": [AmpRecipe(f"{size}p", _AT_FLEDGING)] for size in ("L", "Ww", "Wd", "t", "a")},
    "ab": [
        AmpRecipe("ab"),
        AmpRecipe(observes="t_0 + a_b"),
        AmpRecipe(observes="t_0 / c_T + a_b"),
    ],
    "aj": [AmpRecipe("aj"), AmpRecipe("tj")],
    "tj": [AmpRecipe("tj"), AmpRecipe("aj")],
    "ap": [AmpRecipe("ap"), AmpRecipe("tp")],
    "tp": [AmpRecipe("tp"), AmpRecipe("ap"), AmpRecipe(observes="t_p - t_j")],
    "am": [AmpRecipe("am"), AmpRecipe(observes="a_m")],
    "tR": [AmpRecipe(observes="t_R")],
    "E0": [AmpRecipe(observes="E_0")],
    "Ww0": [AmpRecipe(observes="Wd_0 / d_V")],
    "GSI": [AmpRecipe(observes=_GONADS)],
}
# Without acceleration, an entry's metamorphosis is a level of maturity that changes nothing.
_WITHOUT_ACCELERATION = {
    **{f"{x}j": [AmpRecipe(f"{x}p", {"E_Hp": "E_Hj"})] for x in ("L", "Ww", "Wd", "t", "a")},
    "GSI": [AmpRecipe(observes=_GONADS.replace("(f * s_M)", "f"))],
}
_OF_METAMORPHOSIS = re.compile(r"j$|t_j")
_TIMELESS = re.compile(r"(L|W[wd])[0bjpi]|L-W[wd]|T-.*|t_R|E_0|Wd_0 / d_V")
# The parameters of which a set may have its own, under a longer name such as `f_tL` or `z_m`.
_REPLACEABLE = ("f", "z", "del_M", "E_Hb", "E_Hj", "E_Hp", "h_a", "s_G", "v", "kap", "p_M")
_MALE = re.compile(r"\bmales?\b", re.IGNORECASE)
_FEMALE = re.compile(r"\bfemales?\b", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Hints:
    """What an entry's files suggest about its predictions.

    Attributes:
        file: the name of the prediction code.
        influences: for each set, what that code may read for it.
        temperatures: those that the entry states, by names such as `temp.am`.
    """

    file: str
    influences: Mapping[str, Influences]
    temperatures: Mapping[str, float]

    def names(self, group: str) -> frozenset[str] | None:
        """Return what a set may depend on, or None if that could be any parameter."""
        found = self.influences.get(group)
        return None if found is None or "par" in found.names else found.names


def likely_recipes(entry: AmpEntry, data: AmpSet, group: str, hints: Hints) -> list[AmpRecipe]:
    """List the recipes for a set, which is the entry's `group` or one of its columns."""
    read = hints.names(group)
    available = {name for name in entry.parameters if read is None or name in read}
    forms = [
        form
        for form in (_curve_forms(data) if data.x is not None else _trait_forms(data, entry.model))
        if (form.kind == "T-ab" or {"t_0", "t_R", "E_Hx", "E_Hj"} & names_read(form) <= available)
        and (entry.model == "abj" or not _OF_METAMORPHOSIS.search(form.kind or form.observes))
    ]
    forms.sort(key=lambda form: read is None or "t_0" not in names_read(form))
    variants = list(itertools.islice(_variants(entry, data, group, read), _MOST_VARIANTS))
    temperatures = _temperatures(entry, data, hints, read)
    # An entry may have parameters that it leaves out of some predictions.
    unread = {name: 0.0 for name in ("T_AL", "T_AH") if name in entry.parameters.keys() - available}
    recipes = []
    for variant, form in itertools.product(variants, forms):
        under: dict[str, str | float] = {**variant, **form.under}
        if "L" not in form.kind:
            under.pop("del_M", None)
        elif "del_M" not in entry.parameters:  # the model's default must not stand in for it
            under.setdefault("del_M", 1.0)
        if form.kind == "T-ab" and "t_0" in entry.parameters.keys() - available:
            under["t_0"] = 0.0
        if _TIMELESS.fullmatch(form.kind or form.observes):
            conditions = [under | unread if form.kind.startswith("T-") else under]
        else:
            conditions = [under | {"T": T} | unread for T in temperatures]
        recipes += [dataclasses.replace(form, under=one) for one in conditions]
    return list({repr(recipe): recipe for recipe in recipes}.values())


def names_read(recipe: AmpRecipe) -> set[str]:
    """Return the names in a recipe's formulas."""
    formulas = [recipe.observes, *(one for one in recipe.under.values() if isinstance(one, str))]
    delay = {"t_0"} if recipe.kind == "T-ab" and "t_0" not in recipe.under else set()
    return set(re.findall(r"[A-Za-z]\w*", " ".join(formulas))) | delay


def has_wrong_unit(data: AmpSet) -> bool:
    """Tell whether a set is predicted with no factor, though its stated unit would need one."""
    is_unscaled = data.recipe is not None and data.recipe.scale == 1
    return is_unscaled and _FACTORS.get(_unit(data.units[-1]), 1) != 1


def _unit(text: str) -> str:
    plain = re.sub(r"\s|\\|O_?2", "", text).replace("\u00b5", "mu").replace("\u03bc", "mu")
    return plain.lower()


def _scaled(forms: Sequence[AmpRecipe], unit: str) -> list[AmpRecipe]:
    """Give each form the factor of the stated unit, and then none, in case that unit is wrong."""
    scales = dict.fromkeys([_FACTORS.get(unit, 1.0), 1.0])
    return [dataclasses.replace(form, scale=scale) for scale in scales for form in forms]


def _trait_forms(data: AmpSet, model: str) -> list[AmpRecipe]:
    stem = max((stem for stem in _TRAITS if data.name.startswith(stem)), key=len, default=None)
    forms = {**_TRAITS, **(_WITHOUT_ACCELERATION if model == "std" else {})}
    return _scaled(forms[stem], _unit(data.units[0])) if stem else []


def _curve_forms(data: AmpSet) -> list[AmpRecipe]:
    across, unit = map(_unit, data.units)
    axis = {"d": "t", "cm": "L", "c": "T", "\u00b0c": "T"}.get(across)
    label = data.labels[1].lower()
    weights = ["Wd", "Ww"] if "dry" in label or "Wd" in data.name else ["Ww", "Wd"]
    if axis == "L" and unit == "#":  # a clutch, of the eggs of a year or two
        return [AmpRecipe("L-R", scale=days) for days in (365.0, 730.0, 1.0)]
    if axis == "T":
        ages = ["ap", "tp", "ab"] if "puberty" in label else ["ab", "ap", "tp"]
        outputs = ages if unit in _TIMES else []
    elif unit in _WEIGHTS:
        outputs = weights
    elif axis == "t":
        outputs = ["L"] if unit in _LENGTHS else {"#": ["N"], "-": ["S-short", "S"]}.get(unit, [])
    else:
        rates = {"#/d": ["R"], "#/yr": ["R"], "j/d": ["pX"], "l/d": ["F"]}
        outputs = ["JO"] if unit in _OXYGEN else rates.get(unit, [])
    return _scaled([AmpRecipe(f"{axis}-{output}") for output in outputs if axis], unit)


def _variants(
    entry: AmpEntry, data: AmpSet, group: str, read: frozenset[str] | None
) -> Iterator[dict[str, str]]:
    """Give each choice of the entry's own parameters in place of the model's."""
    text = " ".join(data.labels)
    is_male = not _FEMALE.search(text) and bool(_MALE.search(text) or re.search("_?m$", group[2:]))
    known = model_parameters(entry.model)
    own = [name for name in entry.parameters if name not in known and (not read or name in read)]
    choices: dict[str, list[str]] = {}
    for base in filter(known.__contains__, _REPLACEABLE):
        others = [name for name in own if name.startswith(base.replace("del_M", "del"))]
        if base != "f" and read is None:
            others = [name for name in others if is_male or base == "del_M"]
        named = [name for name in others if _is_named_for(name.removeprefix(base), group, is_male)]
        is_read = read is None or base in read or base not in ("f", "del_M") or not others
        unnamed = [name for name in others if name not in named]
        choices[base] = [*named, base, *unnamed] if is_read else [*named, *unnamed]
    for names in itertools.product(*reversed(choices.values())):  # f varies fastest
        variant = {
            base: name for base, name in zip(choices, reversed(names), strict=True) if name != base
        }
        yield variant
        if "z" in variant:
            yield from _with_scaled_maturities(variant, known)


def _is_named_for(suffix: str, group: str, is_male: bool) -> bool:
    suffix = suffix.strip("_")
    return is_male if suffix == "m" else len(suffix) > 1 and suffix in group


def _with_scaled_maturities(
    variant: Mapping[str, str], known: frozenset[str]
) -> Iterator[dict[str, str]]:
    """Most entries give males the scaled maturities of females, so theirs go with `z` cubed."""
    for levels in (("E_Hb", "E_Hj", "E_Hp"), ("E_Hj", "E_Hp")):
        yield dict(variant) | {
            level: f"{variant.get(level, level)} * ({variant['z']} / z)^3"
            for level in levels
            if level in known
        }


def _temperatures(
    entry: AmpEntry, data: AmpSet, hints: Hints, read: frozenset[str] | None
) -> list[float]:
    named = [T for name, T in hints.temperatures.items() if read is None or name in read]
    own = [] if data.temperature is None else [data.temperature]
    first = [*own, *named] if not named or set(own) <= set(named) else named
    rest = [] if read and named else [entry.temperature]
    found = [*first, *rest, entry.parameters["T_ref"].value]
    return [T for T in dict.fromkeys(found) if T is not None][:_MOST_TEMPERATURES]
