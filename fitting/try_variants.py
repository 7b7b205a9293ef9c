"""Fits and tests the variants of a study: try_variants.py VARIANTS.toml [NAME ...]

It prints a row of a Markdown table for each, and saves its fit and its forecasts under results/.

The file gives `holdout` and `stretches` for `debjax.compare`, and the number of `starts`. Each
table `[variants.NAME]` changes either a `study` file, or the variant that it is `like`. It first
drops the names listed in `without`, and then sets the keys in its own tables. A series is changed
under `series.NAME`. A variant may have its own `starts`, and `stretches = 0` skips its forecasts.
"""

import sys
import tomllib
from pathlib import Path
from typing import Any

import debjax

_NOT_TABLES = ("study", "like", "without", "starts", "stretches")


def read(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text(encoding="utf-8"))


def document_of(path: Path, name: str) -> dict[str, Any]:
    """Give the tables of the study that one variant in the file stands for."""
    variant = read(path)["variants"][name]
    if "like" in variant:
        document = document_of(path, variant["like"])
    else:
        document = read(path.parent / variant["study"])
    for dropped in variant.get("without", []):
        for table in ("model", "equations", "states", "parameters", "initial"):
            document.get(table, {}).pop(dropped, None)
    for table, changes in variant.items():
        if table == "series":
            document[table] = [one | changes.get(one["name"], {}) for one in document[table]]
        elif table not in _NOT_TABLES:
            document[table] = document.get(table, {}) | changes
    tables = {key: value for key, value in document.items() if key not in ("format", "starts")}
    return tables | {"title": name}


def explained(result: debjax.FitResult) -> list[float]:
    """Find the share of each series' variance that a fit predicts, on the scale of its values."""
    return [
        1 - ((rows["observed"] - rows["predicted"]) ** 2).mean() / rows["observed"].var(ddof=0)
        for _, rows in result.residuals.groupby("series", sort=False)
    ]


def tried(path: Path, name: str) -> list[str]:
    """Fit one variant and forecast with it, and give the cells of its row."""
    plan = read(path)
    plan |= plan["variants"][name]
    folder = Path("results") / path.resolve().parent.name / name
    study = debjax.Study(**document_of(path, name))
    fit = debjax.fit(
        study, starts=plan["starts"], check_intervals=False, out=folder, progress=False
    )
    shares = "; ".join(f"{share:.0%}" for share in explained(fit))
    cells, doubts = [f"`{name}`", f"{fit.log_likelihood:.1f}", shares], fit.in_doubt
    if plan["stretches"]:
        held_out = {key: plan[key] for key in ("holdout", "stretches")}
        test = debjax.compare({name: fit}, **held_out, out=f"{folder}-forecasts", progress=False)
        scores = test.ranking.iloc[0]
        cells += [f"{scores['forecast_score']:.0f}", f"{scores['forecast_error']:.2f}"]
        doubts |= test.in_doubt
    return [*cells, "in doubt"] if doubts else cells


def main(file: str, *names: str) -> None:
    path = Path(file)
    for name in names or read(path)["variants"]:
        print("|", " | ".join(tried(path, name)), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
