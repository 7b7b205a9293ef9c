"""Writing a study from the files of another program."""

import os
from pathlib import Path
from typing import Any

from debjax.importing.draft import POSTERIOR, STUDY
from debjax.importing.sources import read_source
from debjax.report.messages import summary_entries


def import_study(source: str | os.PathLike[str], folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Write `study.toml` and its tables into `folder`, from PEtab, SBML or an Add-my-Pet entry.

    MATLAB files are parsed, and never run. What they leave open is asked under `[questions]` in
    the study, or is named under `[left_out]`. Either all files are written or none, and nothing is
    overwritten.

    Args:
        source: A PEtab problem's YAML file, an SBML file, or the folder of an entry's MATLAB files
            or of its tables.
        folder: Where to write. It is made if need be.

    Returns:
        A summary. It has the paths of the `study`, of its form for a `posterior` and of all the
        `files`. It also has the status of each of the `sets`, the `questions`, what was `left_out`,
        the errors that the entry has `stored`, and the `warnings` with their `findings`. For
        a PEtab problem, the `sets` are its series, and it lists the `experiments`, the `states` and
        what is `estimated`.

    Raises:
        InputError: If the source cannot be read, or one of the files exists already.
    """
    folder = Path(folder)
    draft = read_source(Path(source))
    findings = summary_entries(draft.findings)
    draft.write(folder)
    return {
        "study": str(folder / STUDY),
        **({"posterior": str(folder / POSTERIOR)} if POSTERIOR in draft.files else {}),
        "files": [str(folder / name) for name in draft.files],
        **draft.summary,
        "warnings": [one["message"] for one in findings],
        "findings": findings,
    }
