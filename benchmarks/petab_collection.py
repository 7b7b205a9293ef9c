"""Compare each PEtab problem in a folder with the simulated data that come with it.

Usage: python benchmarks/petab_collection.py FOLDER [NAME ...] [--seconds 600]

FOLDER is laid out like Benchmark-Models in Benchmarking-Initiative/Benchmark-Models-PEtab: a
folder for each problem, with its YAML file and a table simulatedData*.tsv or simulations.tsv at
the nominal values. Each problem runs in a process of its own. The result is a Markdown table.
"""

import argparse
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

AGREES = 1e-3
"""The largest difference that counts as agreement, as a share of the observable's largest value."""
KEYS = ["observableId", "simulationConditionId", "preequilibrationConditionId", "time"]
KEYS += ["observableParameters"]


def problem_file(folder: Path) -> Path | None:
    named = [folder / f"{folder.name}.yaml", folder / "problem.yaml"]
    return next((path for path in named if path.exists()), None)


def keys_of(table: pd.DataFrame, columns: list[str]) -> list[tuple[str, ...]]:
    """Return what tells the rows of a table apart, with times to six digits."""
    cells = table[columns].fillna("").astype(str)
    cells["time"] = [f"{float(time):.6g}" for time in table["time"]]
    return list(cells.itertuples(index=False, name=None))


def their_simulations(folder: Path, measured: pd.DataFrame) -> np.ndarray:
    """Return the stored simulation of each measurement, which is NaN where there is none."""
    stored = sorted([*folder.glob("simulatedData*.tsv"), *folder.glob("simulations.tsv")])
    if not stored:
        return np.full(len(measured), np.nan)
    table = pd.read_csv(stored[0], sep="\t")
    values = table["simulation" if "simulation" in table else "measurement"].to_numpy(float)
    ids = table["observableId"]  # that of a flattened problem goes on with __ and its overrides
    table["observableId"] = ids.where(
        ids.isin(measured["observableId"]), ids.str.split("__").str[0]
    )
    # Some tables give the overrides as numbers, and some have other ids in the same order.
    for keys in (KEYS, KEYS[:-1]):
        columns = [k for k in keys if k in table and k in measured and table[k].notna().any()]
        theirs, ours = keys_of(table, columns), keys_of(measured, columns)
        if theirs == ours:
            return values
        if {*ours} <= {*theirs}:
            break
    else:
        if keys_of(table, ["time"]) == keys_of(measured, ["time"]):
            return values
    by_key = dict(zip(theirs, values, strict=True))
    return np.array([by_key.get(key, np.nan) for key in ours])


def compare(folder: Path, path: Path) -> list[object]:
    """Return the cells of one problem's row."""
    import debjax
    from debjax.petab.files import read_files
    from debjax.study.study import compiled_of
    from tests.helpers.petab import predictions

    try:
        study = debjax.Study(path)
    except debjax.InputError as error:
        return ["", "", "", "", f"refused: {str(error).replace(f'{folder}/', '')}"]
    tables = read_files(path).tables["measurement"]
    measured = pd.concat((pd.read_csv(one, sep="\t") for one in tables), ignore_index=True)
    summary, parsed = debjax.check(study).summary, compiled_of(study).parsed
    sizes = [len(parsed.states), len(parsed.starts)]
    if summary["status"] != "ok":
        return [*sizes, "", "", f"cannot be solved: {summary['status']}"]
    ours, theirs = predictions(study, path)["simulation"], their_simulations(folder, measured)
    likelihood = f"{summary['log_likelihood']:.4f}"
    if not (known := ~np.isnan(theirs)).any():
        return [*sizes, likelihood, "", "no simulated data to compare with"]
    largest = pd.Series(np.abs(theirs)).groupby(measured["observableId"]).transform("max")
    differences = (np.abs(ours - theirs) / np.maximum(largest, 1e-300)).to_numpy()[known]
    off = int((~(differences <= AGREES)).sum())
    verdict = f"differs in {off} of {known.sum()} values" if off else "agrees"
    if not known.all():
        verdict += f"; {(~known).sum()} have no simulated value"
    return [*sizes, likelihood, f"{differences.max():.0e}", verdict]


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Compare PEtab problems with their simulated data."
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="only the problems whose names begin so")
    parser.add_argument("--seconds", type=float, default=600, help="the limit for one problem")
    arguments = parser.parse_args()
    if path := problem_file(arguments.folder):
        print(" | ".join(map(str, compare(arguments.folder, path))))
        return
    print("| Problem | States | Experiments | Log likelihood | Difference | Result | CPU s |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    spent = 0.0
    for folder in sorted(filter(problem_file, arguments.folder.iterdir())):
        if not folder.name.startswith(tuple(arguments.names) or ""):
            continue
        command = [sys.executable, __file__, str(folder)]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=arguments.seconds, check=False
            )
            cells = done.stdout.strip() or f" | | | | failed: {done.stderr.strip()[-200:]!r}"
        except subprocess.TimeoutExpired:
            cells = f" | | | | not finished in {arguments.seconds:g} s"
        before, spent = spent, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        print(f"| {folder.name} | {cells} | {spent - before:.0f} |", flush=True)


if __name__ == "__main__":
    main()
