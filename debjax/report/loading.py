"""Opening a result folder."""

import json
import os
from pathlib import Path

from debjax.errors import InputError
from debjax.models.protocol import Model
from debjax.report import formats
from debjax.report.folder import SUMMARY, finish_move
from debjax.report.kinds import result_class
from debjax.report.result import FORMAT, Result, open_arrays
from debjax.study.compiled import compile_study
from debjax.study.opening import read_raw_study
from debjax.study.snapshot import STUDY_FILE
from debjax.study.study import Study, study_of


def load(folder: str | os.PathLike[str], model: Model | None = None) -> Result:
    """Open a result folder, written by this release of debjax or by any earlier one.

    Args:
        folder: as written by a command or by `Result.save`.
        model: needed only to predict from a result whose model was a class in a Python session,
            since a folder cannot hold one.

    Returns:
        The result, of the class that its command returns, such as `FitResult`.

    Examples:
        >>> import tempfile, debjax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = debjax.simulate("monod", [0, 12], out=folder)
        ...     result = load(folder)
        >>> type(result).__name__, result.t.tolist()
        ('SimulationResult', [0.0, 12.0])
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
        kind = result_class(summary)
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
        if "model" not in summary:
            return no_model()
        return study_of(compile_study(read_raw_study(study_file, model)))

    return kind(summary, tables, arrays, study_files, open_study)


def no_model() -> Study:
    """Raise an `InputError`. It stands for the study of a result that has no model to run."""
    raise InputError("a comparison, or an inversion of steady sizes, has no model to predict with.")
