"""The rows of a plate's table for a paper."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from debjax.report.plates.wording import main_quantities

type Fields = Mapping[str, Any]

# A printed table has at most about so many rows, and so many quantities of each condition.
_MOST_ROWS = 100
_MOST_QUANTITIES = 3


def manuscript_table(fields: Fields) -> dict[str, Any]:
    """Give the keys of the summary's `methods` from which that table is made.

    It has any dose response, and then the means of replicates, or without those each well's own
    estimates. If they are many it has only the rate, and if very many, none.
    """
    conditions = fields.get("conditions", {})
    has_replicates = any(len(one["wells"]) > 1 for one in conditions.values())
    fitted = {k: one for k, one in fields["wells"].items() if math.isfinite(one["rss"])}
    owners = conditions if has_replicates else fitted
    names = main_quantities(fields, min(_MOST_ROWS // max(len(owners), 1), _MOST_QUANTITIES))
    rows = list(_means(fields, names) if has_replicates else _wells(fields, fitted, names))
    doses = list(_doses(fields))
    caption = ["The dose response, with 95% profile intervals."] if doses else []
    if rows and has_replicates:
        caption.append("Means over replicate wells, with Student's 95% intervals.")
    elif rows:
        caption.append("Estimates for single curves, with 95% profile intervals.")
    heading = ", ".join(fields["by"]) if has_replicates or fields["pooled"] else "Well"
    return {
        "estimates": doses + rows,
        "caption": " ".join(caption) or "Values that were the same in every well.",
        "owner_heading": heading,
    }


def _row(owner: str, name: str, label: Fields, numbers: Fields, note: str = "") -> dict[str, Any]:
    words = {"unit": label["unit"], "meaning": label["meaning"], "prior": "", "note": note}
    return {"owner": owner, "name": name, **numbers, **words}


def _doses(fields: Fields) -> Iterator[dict[str, Any]]:
    found = fields.get("dose_response", {})
    for group, entry in found.get("groups", {}).items():
        for name, numbers in entry["parameters"].items():
            yield _row(group, name, found["parameters"][name], numbers)


def _means(fields: Fields, names: list[str]) -> Iterator[dict[str, Any]]:
    for condition, entry in fields["conditions"].items():
        for name in names:
            if (mean := entry["means"][name])["n"]:
                numbers = {"estimate": mean["mean"]}
                numbers |= {end: mean[end] for end in ("lower", "upper") if mean["n"] > 1}
                notes = [f"from {mean['n']} of {len(entry['wells'])} wells"]
                notes += ["the model misfits some of these wells"] if entry["flagged"] else []
                yield _row(condition, name, fields["quantities"][name], numbers, "; ".join(notes))


def _wells(fields: Fields, fitted: Fields, names: list[str]) -> Iterator[dict[str, Any]]:
    for well, entry in fitted.items():
        note = "" if entry["status"] == "ok" else f"its status is {entry['status']}"
        for name in names:
            measured = {"estimate": entry["model_free"].get(name, math.nan)}
            numbers = (entry["parameters"] | entry["derived"]).get(name, measured)
            yield _row(well, name, fields["quantities"][name], numbers, note)
