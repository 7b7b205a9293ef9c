"""A study: what is fitted to what."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import diffrax
from jaxtyping import Array, Float

from debjax.errors import InputError
from debjax.inference.problem import log_density
from debjax.limits import LARGEST_STUDY
from debjax.models.parameters import as_float
from debjax.models.protocol import Model
from debjax.study.changes import changed
from debjax.study.compiled import CompiledStudy, RawStudy, compile_study
from debjax.study.snapshot import UNSAVED_MODEL
from debjax.study.spec.schema import plain
from debjax.tables.text import decode, read_bytes


class Study:
    """A model, its parameters and the data. The arguments are the tables of a study file.

    Args:
        model: a model, a built-in model's name, or a dict with the name and options.
        parameters: a number is fixed, a string is a formula, and a dict is an estimate or a
            schedule. `Steps` and `Ramps` are schedules too.
        initial: the starting states in the same forms, and the starting time `t`.
        series: dicts with the keys of `[[series]]`. A pandas frame goes under `data`.
        experiments: for each name, a dict with its own `parameters` and `initial`.
        doses: dicts with the keys of `[[doses]]`.
        process_noise: for some states, how fast chance drives them off the model's course.
        units: labels for `t`, states and parameters.
        solver: a diffrax solver to use in place of `Rodas4`.
        tolerance: the solver's relative tolerance.
        title: for the report.
        synthetic: whether the report should say that the data are made up.

    Examples:
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"h": [2, 4, 6], "mg": [19.0, 27.0, 31.0]})
        >>> study = Study(
        ...     {"name": "monod", "levels": 1},
        ...     parameters={"y_m1": {"prior": "lognormal", "median": 0.5, "sigma": 1}},
        ...     series=[{"data": counts, "time": "h", "value": "mg", "observes": "x1", "sd": 2}],
        ... )
        >>> study.names, round(float(study.start[0]), 3)
        (['y_m1'], -0.693)
    """

    _compiled: CompiledStudy

    def __init__(
        self,
        model: Model | str | Mapping[str, Any],
        *,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        series: Sequence[Mapping[str, Any]] = (),
        experiments: Mapping[str, Mapping[str, Any]] | None = None,
        doses: Sequence[Mapping[str, Any]] = (),
        process_noise: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        solver: diffrax.AbstractSolver | None = None,
        tolerance: float | None = None,
        title: str | None = None,
        synthetic: bool = False,
    ):
        built = model if isinstance(model, Model) else None
        named = {"name": model} if isinstance(model, str) else model
        document = {
            "title": title,
            "synthetic": synthetic,
            "model": named if built is None else {},
            "parameters": parameters,
            "initial": initial,
            "experiments": experiments,
            "series": series,
            "doses": doses,
            "process_noise": process_noise,
            "units": units,
            "solver": {"method": solver, "tolerance": tolerance},
        }
        self._compiled = compile_study(
            RawStudy(plain(document), "study", "study", Path.cwd(), model=built)
        )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file. If it names a model in a Python file, that file is run."""
        return study_of(compile_study(read_raw_study(Path(path))), cls)

    @property
    def names(self) -> list[str]:
        """The estimated parameters, in the order in which the study gives them."""
        return self._compiled.problem.free_parameters.names

    @property
    def start(self) -> Float[Array, " names"]:
        """The starting values as a vector, with logarithms for those that are positive."""
        return as_float(self._compiled.problem.free_parameters.start)

    def log_density(self, vector: Float[Array, " names"]) -> Float[Array, ""]:
        """The log posterior of a vector like `start`, up to a constant.

        It is a pure JAX function, for `jit`, `vmap` and derivatives in both modes. It is minus
        infinity outside the bounds and where the solve fails.
        """
        vector = as_float(vector)
        if vector.shape != (len(self.names),):
            raise InputError(f"The vector needs one number for each of {self.names}.")
        return log_density(self._compiled.problem.density, vector)

    def with_tolerance(self, tolerance: float) -> Self:
        """The same study at another relative tolerance of the solver."""
        return study_of(
            compile_study(self._compiled.raw.with_solver(tolerance=tolerance)), type(self)
        )

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The same study with other values for parameters, model options or `initial.STATE`."""
        return study_of(changed(self._compiled.raw, values), type(self))

    def __repr__(self) -> str:
        model, points = self._compiled.model_name, self._compiled.problem.points
        return f"Study({model}, {points} points, estimating {self.names})"


def compiled_of(study: Study) -> CompiledStudy:
    """What the rest of the package needs of a study, and a user does not."""
    return study._compiled


def study_of[S: Study](compiled: CompiledStudy, kind: type[S] = Study) -> S:
    """The inverse of `compiled_of`."""
    study = object.__new__(kind)
    study._compiled = compiled
    return study


def read_raw_study(path: Path, model: Model | None = None) -> RawStudy:
    """The document in a study file. A `model` stands in for the one that it names."""
    text, _ = decode(read_bytes(path, LARGEST_STUDY), path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "Put text in straight quotes, write decimals with a point, and give each key once."
        if "\\" in text:
            hint += " Write a path with / in place of \\."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None
    if (
        model is None
        and isinstance(named := document.get("model"), dict)
        and named.get("name") == UNSAVED_MODEL
    ):
        raise InputError(
            f"{path} was made with a model defined in Python, which a folder cannot hold. "
            "Open the result in Python, with debjax.load(folder, model=YourModel())."
        )
    folder = path.absolute().parent
    name = folder.name if path.stem == "study" else path.stem
    return RawStudy(document, name, str(path), folder, os.path.normpath(path), model)


def raw_study_of_model(name: str) -> RawStudy:
    """The study that is only a model's name."""
    return RawStudy({"model": {"name": name}}, name, f'model "{name}"', Path.cwd())
