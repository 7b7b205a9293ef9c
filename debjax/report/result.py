"""What every command returns, and how it is saved and opened."""

import dataclasses
import functools
import html
import json
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from debjax.errors import InputError
from debjax.models.protocol import Model
from debjax.report import formats
from debjax.report.folder import SUMMARY, finish_move, replace_files
from debjax.report.renderer import start_page
from debjax.report.stored_findings import findings_of
from debjax.study.compiled import compile_study
from debjax.study.snapshot import STUDY_FILE
from debjax.study.study import Study, read_raw_study, study_of
from debjax.support.findings import Finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
REPORT, DIAGRAM = "report.html", "diagram.pdf"
_MOST_LOADED = 2**25


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fit, a posterior, an inversion, a prediction or a check.

    Attributes:
        summary: what `--json` prints and `summary.json` holds.
        tables: each saved as `NAME.csv`.
        arrays: each saved as `NAME.nc`.
    """

    summary: dict[str, Any]
    tables: Mapping[str, pd.DataFrame]
    arrays: Mapping[str, xr.DataTree]
    _study_files: Mapping[str, bytes]
    _open_study: Callable[[], Study]

    @property
    def warnings(self) -> list[str]:
        """Everything that the user should know, gravest first."""
        return self.summary["warnings"]

    @property
    def findings(self) -> list[Finding]:
        """The same warnings, each with a code and its numbers."""
        return findings_of(self.summary)

    @property
    def in_doubt(self) -> bool:
        """Whether the computation itself cannot be trusted."""
        return bool(self.summary["doubts"])

    @functools.cached_property
    def study(self) -> Study:
        """The study that gave this result."""
        return self._open_study()

    @property
    def estimates(self) -> pd.DataFrame:
        """Of a fit or a posterior: the estimated and derived parameters, with 95% intervals."""
        return self._part(self.tables, "estimates").set_index("name")

    @property
    def posterior(self) -> xr.DataTree:
        """Of a posterior: the draws, as ArviZ takes them."""
        return self._part(self.arrays, "posterior")

    @property
    def runs(self) -> xr.Dataset:
        """Of a sweep: what was kept of each run, and its `status`."""
        return self._part(self.arrays, "sweep").to_dataset()

    @property
    def t(self) -> np.ndarray:
        """Of a prediction: the times."""
        return np.array(self._part(self.summary, "t"), float)

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """Of a prediction: each output at those times."""
        return {k: np.array(v, float) for k, v in self._part(self.summary, "outputs").items()}

    def html(self) -> str:
        """The report, as one page that needs no other file."""
        return start_page(self.summary, self.tables, self.arrays)()

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by name, to show, change or save with matplotlib."""
        from debjax.report.page import all_figures

        return all_figures(self.summary, self.tables, self.arrays)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result folder. An earlier result there stays whole until this one is."""

        def write(partial: Path) -> None:
            page = start_page(self.summary, self.tables, self.arrays)
            files = {f"{name}.csv": formats.to_csv(table) for name, table in self.tables.items()}
            for name, content in {**files, **self._study_files}.items():
                (partial / name).write_bytes(content)
            for name, tree in self.arrays.items():
                _write_arrays(tree, partial / f"{name}.nc")
            (partial / REPORT).write_bytes(page().encode())
            if "vary" in self.summary:
                from debjax.report.page import printable_diagram

                (partial / DIAGRAM).write_bytes(
                    printable_diagram(self.summary, self.tables, self.arrays)
                )
            self.summary["files"] = sorted([SUMMARY, *(path.name for path in partial.iterdir())])
            (partial / SUMMARY).write_bytes(formats.to_json(self.summary).encode())

        replace_files(Path(folder), write)

    def _repr_html_(self) -> str:
        """A notebook shows the report, in a frame that keeps its styles to itself."""
        style = "width: 100%; height: 42rem; border: 1px solid #ddd; resize: vertical"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.html())}"></iframe>'

    def __repr__(self) -> str:
        shown = ""
        if "estimates" in self.tables:
            shown = self.estimates[["estimate", "lower", "upper", "unit", "note"]].to_string()
        lines = [*self.summary["verdict"], shown, *(f"Warning: {w}" for w in self.warnings)]
        return "\n".join(filter(None, lines))

    def _part(self, holder: Mapping[str, Any], name: str) -> Any:
        if name not in holder:
            raise AttributeError(f"A result of {self.summary['command']} has no {name}.")
        return holder[name]


def open_arrays(path: Path) -> xr.DataTree:
    """A netCDF file's arrays. Those of a large one stay on disk until they are read."""
    tree = xr.open_datatree(path.absolute(), engine="h5netcdf", decode_timedelta=False)
    if path.stat().st_size < _MOST_LOADED:
        tree.load().close()
    tree.encoding["stored"] = path.absolute(), path.stat().st_mtime_ns
    return tree


def _write_arrays(tree: xr.DataTree, path: Path) -> None:
    """Arrays that are in a file already need not pass through memory."""
    source, modified = tree.encoding.get("stored", (path, None))
    if source.exists() and source.stat().st_mtime_ns == modified and source.name == "sweep.nc":
        try:
            os.link(source, path)
        except OSError:
            shutil.copyfile(source, path)
    else:
        path.write_bytes(formats.to_netcdf(tree))


def no_model() -> Study:
    """Stands for the study of a result that has no model to run."""
    raise InputError("a comparison, or an inversion of steady sizes, has no model to predict with.")


def load(folder: str | os.PathLike[str], model: Model | None = None) -> Result:
    """Open a result folder.

    Args:
        folder: as written by a command or by `Result.save`.
        model: needed only to predict from a result whose model was a class in a Python session.
    """
    folder = Path(folder)
    finish_move(folder)
    if not (folder / SUMMARY).exists():
        raise InputError(f"{folder} is not a result folder: it has no {SUMMARY}.")
    name = SUMMARY
    tables, arrays, study_files = {}, {}, {}
    try:
        summary = json.loads((folder / name).read_bytes())
        if summary["format"] != FORMAT:
            raise InputError(
                f"{folder} has format {summary['format']}, but this debjax reads {FORMAT}. "
                "Upgrade debjax."
            )
        for name in summary["files"]:
            path = folder / name
            if name.startswith("study"):
                study_files[name] = path.read_bytes()
            elif path.suffix == ".csv":
                tables[path.stem] = formats.read_csv(path)
            elif path.suffix == ".nc":
                arrays[path.stem] = open_arrays(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / name} is missing or damaged ({type(error).__name__}). Make the result "
            f"again from {folder / STUDY_FILE}."
        ) from None
    study_file = folder.absolute() / STUDY_FILE

    def open_study() -> Study:
        return (
            study_of(compile_study(read_raw_study(study_file, model)))
            if "model" in summary
            else no_model()
        )

    return Result(summary, tables, arrays, study_files, open_study)
