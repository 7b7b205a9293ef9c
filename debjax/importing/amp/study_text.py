"""Writing an entry as a study and its tables."""

from collections.abc import Iterable, Mapping
from typing import Any

from debjax.importing.amp import likelihood
from debjax.importing.amp.entry import (
    MODELS,
    REFERENCE_FIELDS,
    AmpEntry,
    AmpParameter,
    AmpRecipe,
    AmpSet,
    RecipeStatus,
)
from debjax.importing.amp.model import model_parameters
from debjax.importing.amp.recipes import has_wrong_unit, names_read
from debjax.importing.draft import POSTERIOR, STUDY, Draft
from debjax.importing.text import comment, csv_text, toml_line
from debjax.study.questions import left_out_findings
from debjax.support.findings import Finding, listed

REFERENCES = "references.csv"
_ABOUT_PRIORS = (
    "Here it is a likelihood, for sample, profile and design. The noise and the priors are",
    "debjax's defaults and not the entry's, so read them. They replace its weights and",
    "pseudo-data. A wide prior about the entry's own estimate only sets that parameter's scale.",
)
_FOR_SOME_SETS = {"t_0"}  # of the model's, but a fit could not find it without those sets
_UNKNOWN = AmpRecipe("?", {"f": "?", "T": "?"})


def draft_of(entry: AmpEntry) -> Draft:
    """Make the two studies of an entry, with a table for each curve."""
    tables = _table_names(entry.sets)
    files = {tables[one.name]: _points(one) for one in entry.sets if one.x is not None}
    if entry.references:
        files[REFERENCES] = csv_text(REFERENCE_FIELDS, entry.references)
    files |= _as_likelihood(entry, tables)
    files[STUDY] = _with_loss(entry, tables)
    questions, left_out = _questions(entry), _remarks(entry, RecipeStatus.LEFT_OUT)
    findings = [*entry.findings, *left_out_findings(left_out)]
    if questions:
        findings.append(Finding("import-questions", names=list(questions)))
    summary = {
        "title": _title(entry),
        "model": MODELS[entry.model],
        "sets": {one.name: _described(one) for one in entry.sets},
        "questions": questions,
        "left_out": left_out,
        "stored": dict(entry.stored),
    }
    return Draft(files, summary, findings)


def _title(entry: AmpEntry) -> str:
    return entry.species.replace("_", " ")


def _described(data: AmpSet) -> dict[str, Any]:
    recipe = (
        _recipe_keys(data.recipe) if data.status != RecipeStatus.LEFT_OUT and data.recipe else {}
    )
    return {"points": len(data.y), "status": str(data.status), **recipe, "remark": data.remark}


def _remarks(entry: AmpEntry, status: RecipeStatus) -> dict[str, str]:
    return {one.name: one.remark for one in entry.sets if one.status == status}


def _questions(entry: AmpEntry) -> dict[str, str]:
    return {**entry.questions, **_remarks(entry, RecipeStatus.ASKED)}


def _table_names(sets: Iterable[AmpSet]) -> dict[str, str]:
    """Name a file for each curve. Some disks cannot tell `LW.csv` from `Lw.csv`."""
    names, taken = {}, {REFERENCES}
    for one in sets:
        if one.x is not None:
            name, count = f"{one.name}.csv", 1
            while name.casefold() in taken:
                name = f"{one.name}-{(count := count + 1)}.csv"
            taken.add(name.casefold())
            names[one.name] = name
    return names


def _points(curve: AmpSet) -> str:
    assert curve.x is not None
    return csv_text(("x", "y", "weight"), zip(curve.x, curve.y, curve.weights, strict=True))


def _with_loss(entry: AmpEntry, tables: Mapping[str, str]) -> str:
    stored = ", ".join(f"{name} = {value:.6g}" for name, value in entry.stored.items())
    pseudodata = {
        name: {"value": value, "weight": weight}
        for name, (value, weight) in entry.pseudodata.items()
        if weight > 0
    }
    return _joined(
        _heading(entry, [f"DEBtool stored {stored}."] if stored else []),
        *_body(entry, tables, has_noise=False),
        ["[loss]", toml_line("name", "add-my-pet")],
        _table("pseudodata", pseudodata),
    )


def _as_likelihood(entry: AmpEntry, tables: Mapping[str, str]) -> dict[str, str]:
    """Make the study for a posterior, and a table for each curve of which only a part counts."""
    kept, files, tables = likelihood.counted(entry), {}, dict(tables)
    lengths = {one.name: len(one.y) for one in entry.sets}
    for one in kept.sets:
        if len(one.y) < lengths.pop(one.name):
            tables[one.name] = tables[one.name].replace(".csv", "-counted.csv")
            files[tables[one.name]] = _points(one)
    remarks = [*_ABOUT_PRIORS]
    if lengths:
        remarks.append(f"Not here, as their weight or value is not above 0: {listed([*lengths])}.")
    text = _joined(_heading(kept, remarks), *_body(kept, tables, has_noise=True))
    return files | {POSTERIOR: text}


def _joined(*blocks: list[str]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _body(entry: AmpEntry, tables: Mapping[str, str], has_noise: bool) -> list[list[str]]:
    return [
        _table(
            "questions",
            _questions(entry),
            "No command runs until you have answered each of these, and deleted its line.",
        ),
        _table(
            "left_out",
            _remarks(entry, RecipeStatus.LEFT_OUT),
            "These data are below as comments. To use one, complete it, and delete its line here.",
        ),
        ["[model]", toml_line("name", MODELS[entry.model])],
        _parameters(entry, has_noise),
        _values([one for one in entry.sets if one.x is None], has_noise),
        *(_series(one, tables[one.name], has_noise) for one in entry.sets if one.x is not None),
    ]


def _heading(entry: AmpEntry, remarks: list[str]) -> list[str]:
    lines = [
        "Imported from an entry of the Add-my-Pet collection. Cite it, and its data's sources.",
        *entry.credit,
        *([f"Each source of data is in {REFERENCES}."] if entry.references else []),
        *remarks,
    ]
    return [*map(comment, lines), toml_line("format", 1), toml_line("title", _title(entry))]


def _table(name: str, values: Mapping[str, Any], remark: str = "") -> list[str]:
    heading = f"[{name}]  {comment(remark)}" if remark else f"[{name}]"
    return [heading, *(toml_line(key, one) for key, one in values.items())] if values else []


def _parameters(entry: AmpEntry, has_priors: bool) -> list[str]:
    """List those of the model and those that a set reads. The others stand as comments."""
    known = model_parameters(entry.model)
    read = {name for name, (_, weight) in entry.pseudodata.items() if weight > 0}
    for one in entry.sets:
        if one.status != RecipeStatus.LEFT_OUT and one.recipe:
            read |= names_read(one.recipe)
    lines, unused = ["[parameters]"], []
    for name, one in entry.parameters.items():
        remark = "; ".join(text for text in (one.unit, one.label) if text not in ("", "-"))
        given = {name: _parameter(one, is_own=name not in known)}
        if has_priors and one.free:
            given = likelihood.priors_for(name, entry)
        own = [toml_line(key, value, remark if key == name else "") for key, value in given.items()]
        if name in known - _FOR_SOME_SETS or name in read:
            lines += own
        elif name != "d_E":
            unused += [f"# {line}" for line in own]
    if entry.temperature is not None and "T" not in entry.parameters:
        lines.append(toml_line("T", entry.temperature, "K; the typical temperature"))
    if unused:
        lines += [comment("The entry also has these, which nothing here uses:"), *unused]
    return lines


def _parameter(one: AmpParameter, is_own: bool) -> Any:
    if not one.free:
        return one.value
    return {"start": one.value} | ({"lower": 0} if is_own and one.value > 0 else {})


def _recipe_keys(recipe: AmpRecipe) -> dict[str, Any]:
    keys: dict[str, Any] = {"kind": recipe.kind} if recipe.kind else {"observes": recipe.observes}
    if recipe.scale != 1:
        keys["scale"] = recipe.scale
    return keys | ({"under": dict(recipe.under)} if recipe.under else {})


def _notes(data: AmpSet) -> str:
    verdict = {RecipeStatus.CONFIRMED: data.remark, RecipeStatus.ASKED: "PROPOSED: see [questions]"}
    unit = f"the entry gives the unit as {data.units[-1]}" if has_wrong_unit(data) else ""
    return "; ".join(filter(None, (verdict.get(data.status), unit, data.note)))


def _shown(data: AmpSet, lines: list[str]) -> list[str]:
    return [f"# {line}" for line in lines] if data.status == RecipeStatus.LEFT_OUT else lines


def _recipe_or_gaps(data: AmpSet) -> dict[str, Any]:
    return _recipe_keys(data.recipe or _UNKNOWN)


def _texts(data: AmpSet) -> dict[str, str]:
    unit = "" if has_wrong_unit(data) else data.units[-1]
    texts = {"unit": unit, "label": data.labels[-1], "source": data.source}
    return {key: text for key, text in texts.items() if text.strip()}


def _values(traits: list[AmpSet], has_noise: bool) -> list[str]:
    lines = []
    for one in traits:
        weight = {} if has_noise else {"weight": one.weights[0]}
        keys = {"value": one.y[0], **_recipe_or_gaps(one), **weight, **_texts(one)}
        lines += _shown(one, [toml_line(one.name, keys, _notes(one))])
    if has_noise and any(one.status != RecipeStatus.LEFT_OUT for one in traits):
        lines[:0] = [toml_line(key, value) for key, value in likelihood.TRAIT_NOISE.items()]
    return ["[values]", *lines] if lines else []


def _series(curve: AmpSet, file: str, has_noise: bool) -> list[str]:
    x, y = (f"{label} ({unit})" for label, unit in zip(curve.labels, curve.units, strict=True))
    about, keys = _notes(curve), _recipe_or_gaps(curve)
    keys = likelihood.with_noise(curve, keys) if has_noise else {"weight": "weight", **keys}
    lines = [
        f"[[series]]  {comment(about)}" if about else "[[series]]",
        toml_line("name", curve.name),
        toml_line("file", file),
        toml_line("x", "x", x),
        toml_line("value", "y", y),
        *(toml_line(key, value) for key, value in (keys | _texts(curve)).items()),
    ]
    return _shown(curve, lines)
