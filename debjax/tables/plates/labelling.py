"""Giving the wells of the data the labels of their layouts."""

import dataclasses
from collections.abc import Sequence

from debjax.errors import InputError, suggest
from debjax.support.findings import Finding, listed
from debjax.tables.numbers import to_number
from debjax.tables.plates.layouts import LayoutEntry, PlateLayout
from debjax.tables.plates.wells import Well, address_of, key_of
from debjax.tables.rows import folded

_MOST_NAMED = 5


def labelled(
    wells: Sequence[Well], layouts: Sequence[PlateLayout]
) -> tuple[list[Well], list[str], list[Finding]]:
    """Label wells that still have their plates' names, and list the names of the labels."""
    plates: dict[str, dict[str, int]] = {}
    for index, well in enumerate(wells):
        plates.setdefault(well.plate, {})[key_of(well.name)] = index
    labels = [dict(well.labels) for well in wells]
    origins: dict[tuple[int, str], str] = {}
    columns = dict.fromkeys(name for well in wells for name in well.labels)
    findings = []
    for layout in layouts:
        findings += _check_shape(layout, wells)
        keeps_plate = len(plates) == 1 and folded(layout.plate_heading) not in ("", "plate")
        if keeps_plate:
            columns[layout.plate_heading] = None
        columns |= dict.fromkeys(layout.columns)
        for index, entry in _matches(layout, plates):
            said = entry.labels | ({layout.plate_heading: entry.plate} if keeps_plate else {})
            place = f"{layout.page.source}, {entry.place}"
            for column, label in said.items():
                earlier = labels[index].get(column, "")
                if label and earlier and label != earlier:
                    raise InputError(
                        f'{place} says that "{column}" of the well {entry.well} is "{label}", but '
                        f'{origins.get((index, column), "the table of data")} says "{earlier}". '
                        "Mend one of them, or give them different names. Layouts of different "
                        'plates must be tables with a column "plate".'
                    )
                if label:
                    labels[index][column], origins[index, column] = label, place
    filled = [{column: one.get(column, "") for column in columns} for one in labels]
    done = [dataclasses.replace(w, labels=one) for w, one in zip(wells, filled, strict=True)]
    for column in columns:
        findings += _alike(column, [one[column] for one in filled])
    return done, list(columns), findings


def _alike(column: str, labels: list[str]) -> list[Finding]:
    """Warn of two labels that may be one, typed in two ways, as WT and wt or 1 and 1.0 are."""
    forms: dict[str | float, str] = {}
    for label in dict.fromkeys(labels):
        number = to_number(folded(label), ".")
        form = folded(label).rstrip(".") if number is None else number
        if (first := forms.setdefault(form, label)) != label and len(label) + len(first) > 2:
            return [Finding("plate-labels-alike", column=column, labels=[first, label])]
    return []


def _check_shape(layout: PlateLayout, wells: Sequence[Well]) -> list[Finding]:
    """Refuse a drawn plate that is not the data's. One that starts further in is a part of it."""
    if layout.drawn is None:
        return []
    rows, columns = layout.drawn
    source = layout.page.source
    if not (positions := {well.position for well in wells if well.position}):
        raise InputError(
            f'{source} is a drawn plate, but the data have names such as "{wells[0].name}", and no '
            'addresses such as A1. Give the layout as a table, with those names under "well".'
        )
    outside = sorted((r, c) for r, c in positions if r not in rows or c not in columns)
    last = address_of(max(r for r, _ in positions), max(c for _, c in positions))
    if outside and rows[0] == columns[0] == 0:
        raise InputError(
            f"{source} is a plate of {len(rows)} rows and {len(columns)} columns, but the data "
            f"reach to {last}, and it has no place for {address_of(*outside[0])}. Check that it is "
            "this plate's layout, and draw the whole plate, with unused wells left empty."
        )
    if outside:
        return [Finding("plate-layout-partial", source=source, wells=len(outside))]
    return []


def _matches(
    layout: PlateLayout, plates: dict[str, dict[str, int]]
) -> list[tuple[int, LayoutEntry]]:
    """Pair each entry with its wells. A well that has a label must be in the data."""
    named = _plates_named(layout, list(plates))
    loose = {plate: {folded(key): i for key, i in wells.items()} for plate, wells in plates.items()}
    matches, absent = [], []
    for entry in layout.entries:
        key, chosen = key_of(entry.well), named[entry.plate]
        found = [plates[one].get(key, loose[one].get(folded(key))) for one in chosen]
        matches += [(index, entry) for index in found if index is not None]
        if chosen and any(entry.labels.values()) and all(index is None for index in found):
            absent.append(entry)
    if absent:
        first = absent[0]
        more = [f"{len(absent) - _MOST_NAMED} more"] if len(absent) > _MOST_NAMED else []
        names = listed([entry.well for entry in absent[:_MOST_NAMED]] + more)
        known = list(plates[named[first.plate][0]])
        shape = ""
        if layout.drawn is not None:
            shape = f" It is a plate of {len(layout.drawn[0])} by {len(layout.drawn[1])} wells."
        raise InputError(
            f"{layout.page.source}, {first.place}: the layout has {names}, which the data do not."
            f"{shape} The data have {len(known)} wells, from {known[0]} to {known[-1]}. Check that "
            "it is this plate's layout, or remove the labels of wells that were not read."
        )
    return matches


def _plates_named(layout: PlateLayout, plates: list[str]) -> dict[str, list[str]]:
    """Find the data's plates for each name in a layout, which may also cover other experiments."""
    names = list(dict.fromkeys(entry.plate for entry in layout.entries))
    found = {}
    for name in names:
        forms = {folded(name), folded(name.rpartition(".")[0]), folded(f"plate {name}")}
        found[name] = [one for one in plates if not name or folded(one) in forms - {""}]
    if len(names) == len(plates) == 1:
        return {names[0]: plates}
    unused = [name for name in names if not found[name]]
    bare = [one for one in plates if not any(one in chosen for chosen in found.values())]
    if unused and bare and (len(names) > 1 or len(unused) == len(names)):
        raise InputError(
            f'{layout.page.source}: "{layout.plate_heading}" has "{unused[0]}", which is not a '
            f"plate of the data. A plate is named by its file or its sheet. "
            f"{suggest(unused[0], bare)}"
        )
    return found
