"""What each built-in model is, in the words of a paper, and where it comes from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from debjax.report.manuscript.markup import cite
from debjax.report.manuscript.wording import Summary, counted, joined, quoted, recorded


class Provenance(NamedTuple):
    """A phrase that describes a model, and the keys of its sources."""

    phrase: str
    sources: tuple[str, ...]


_CHAINS, _STRUCTURED, _ELEMENTS = ("kooi1994",), ("metz1986",), ("kooijman2004",)
_DEB = "Dynamic Energy Budget"

MODELS = {
    "logistic": Provenance("logistic growth", ("verhulst1838",)),
    "gompertz": Provenance("Gompertz growth with a lag", ("zwietering1990",)),
    "baranyi": Provenance("growth with a lag and a stationary phase", ("baranyi1994",)),
    "monod": Provenance("Monod growth without maintenance or reserves", ("monod1949", *_CHAINS)),
    "marr-pirt": Provenance("Marr-Pirt growth with maintenance paid from biomass", _CHAINS),
    "pirt": Provenance("Marr-Pirt growth in Pirt's parameters", _CHAINS),
    "droop": Provenance("Droop growth with a cell quota and no maintenance", _CHAINS),
    "debf": Provenance(f"{_DEB} growth with reserves and maintenance", _CHAINS),
    "debf-quasi": Provenance(f"{_DEB} growth with reserves at quasi-steady state", _CHAINS),
    "deb-lumped": Provenance(
        f"{_DEB} growth of dividing cells at their stable size distribution", _CHAINS
    ),
    "deb-structured": Provenance(
        f"{_DEB} growth of dividing cells, structured by reserve and length", _CHAINS
    ),
    "deb-std": Provenance(f"the standard {_DEB} animal", ("kooijman2010",)),
    "deb-abj": Provenance(
        f"the standard {_DEB} animal, with acceleration from birth to metamorphosis",
        ("kooijman2010",),
    ),
    "deb-chemostat": Provenance(
        f"a population of standard {_DEB} animals on one food in a chemostat", ("kooijman2010",)
    ),
    "chain": Provenance("a food chain", _CHAINS),
    "competition": Provenance("species that compete for one substrate", _CHAINS),
    "multi-reserve": Provenance("growth with a reserve for each of several nutrients", _ELEMENTS),
    "fast-slow-chain": Provenance("a food chain with a fast prey", ("kooi1998",)),
    "monod-herbert": Provenance("rotifers on algae, without size structure", ("mcnair1998",)),
    "rotifer": Provenance(
        "rotifers structured by body mass and eggs by age, with debjax's own functional forms in "
        "a published framework",
        ("mcnair1998",),
    ),
    "daphnia": Provenance("Daphnia structured by length (the Kooijman-Metz model)", _STRUCTURED),
    "daphnia-individual": Provenance("the growth and reproduction of one Daphnia", _STRUCTURED),
    "cell-size": Provenance("size-structured cells that grow and divide", _STRUCTURED),
    "cell-chemostat": Provenance("size-structured cells on a substrate", _STRUCTURED),
    "cell-rates": Provenance(
        "size-structured cells with rates of growth, loss, division and death, an extension of "
        "the cell-size equation",
        _STRUCTURED,
    ),
    "handling": Provenance("predators that search for prey and handle it by turns", _STRUCTURED),
    "predator-prey": Provenance("predators that feed by the disk equation", _STRUCTURED),
    "satiation": Provenance("predators structured by the content of their guts", _STRUCTURED),
    "heterotroph": Provenance("a microbe on a carbon substrate, with element balances", _ELEMENTS),
    "methanotroph": Provenance("a microbe on methane, oxygen and ammonia", _ELEMENTS),
    "producer-consumer": Provenance("a producer and its consumer in a closed system", _ELEMENTS),
    "symbiosis": Provenance("an autotroph and a heterotroph that feed each other", _ELEMENTS),
    "mixotroph": Provenance(
        "one mixotroph and its detritus in a closed system, with the equations of DEBtool for a "
        "published community",
        _ELEMENTS,
    ),
    "three-species-community": Provenance(
        "producers, consumers and decomposers in a closed system, with debjax's own illustrative "
        "equations for a published community",
        _ELEMENTS,
    ),
}
"""Every model of the catalogue. One with no published source has no keys."""

_LEVELS = MODELS | {"dividing-cells": MODELS["cell-size"]}
_VESSELS = {"chemostat": "a chemostat", "batch": "batch culture", "fed-batch": "fed-batch culture"}
_RESPONSES = {f"holling-{n}": f"Holling type {'I' * n}" for n in (1, 2, 3)} | {"ivlev": "Ivlev"}


def model_of(summary: Summary) -> Mapping[str, Any]:
    """Give the record of a result's model. The first release kept only its name."""
    name = summary["model"]
    return recorded(summary).get("model") or {"name": name, "built_in": name in MODELS}


def model_phrase(model: Mapping[str, Any]) -> str:
    """Name and describe a model, with its sources, from its record in a summary."""
    name = model["name"]
    if name == "equations":
        return "a system of differential equations written for this study"
    if not model["built_in"]:
        return f"the model {quoted(name.rpartition(':')[2])}, which was written for this study"
    if name not in MODELS:
        return f"the {quoted(name)} model of debjax"
    kinds, place = [MODELS[name]], ""
    if tiers := model.get("kinetics"):
        levels = [one for tier in tiers for one in (tier if isinstance(tier, list) else [tier])]
        if name in ("chain", "competition"):
            kinds = [_LEVELS[one] for one in dict.fromkeys(levels) if one in _LEVELS] or kinds
        if len(levels) > 1:
            trophic = counted(len(tiers), "trophic level")
            place = f", for {len(levels)} populations in {trophic} above the substrate"
    if vessel := _VESSELS.get(model.get("vessel", "")):
        place += f", in {vessel}"
    described = joined(
        f"{phrase} {cite(*sources)}" if sources else phrase for phrase, sources in kinds
    )
    return f"the {quoted(name)} model of debjax, which describes {described}{place}"


def model_sentences(summary: Summary) -> list[str]:
    """Say what the model was."""
    model = model_of(summary)
    sentences = [f"We used {model_phrase(model)}."]
    if responses := [_RESPONSES.get(one, str(one)) for one in model.get("response", ()) if one]:
        sentences.append(f"Uptake followed a functional response of {joined(responses)} form.")
    if options := model.get("options"):
        each = joined(f"{key} = {value}" for key, value in options.items())
        sentences.append(f"It had the option{'s' if len(options) > 1 else ''} {each}.")
    if (fast := model.get("fast")) and summary["command"] != "reduce":
        sentences.append(f"It was reduced by holding {joined(fast)} at quasi-steady state.")
    return sentences
