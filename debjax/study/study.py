"""The public `Study`: a model with its parameters and data, and its posterior in JAX."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from debjax.errors import InputError
from debjax.inference import pointwise
from debjax.inference.parameters import unconstrained
from debjax.inference.parameters.free import FreeParameters
from debjax.inference.problem import log_density
from debjax.models.parameters import as_float
from debjax.models.protocol import Model
from debjax.petab.files import is_problem_file
from debjax.simulation.events import Event, Transfer
from debjax.simulation.schedules import Dose
from debjax.study.changes import changed
from debjax.study.compiled import CompiledStudy, RawStudy, compile_study
from debjax.study.opening import read_raw_study
from debjax.study.spec.interventions.written import tables_of
from debjax.study.spec.schema import plain


class Study:
    """A model, its parameters and the data to which it is fitted.

    The arguments are the tables of a study file. Pass a study to `fit`, `sample` and the other
    analyses, or use its methods to hand its posterior density to another library. Those methods
    are pure JAX, so they work under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    The estimated parameters can be written in three forms:

    - A *dict* gives each parameter by name on its natural scale, in the study's own units.
    - A *vector* holds them in the order of `names`. It holds the natural logarithm of each
      parameter that cannot be negative and starts above 0. It must stay within the bounds.
    - An *unconstrained point* may be any array of that length. It maps to a vector that is within
      the bounds.

    Args:
        model: A model, the name of a built-in model, or a dict with that name and its options.
            Or a PEtab problem's YAML file, which is a whole study and needs no other argument.
        equations: For the model `"equations"`, the formula of each state's rate of change.
        states: For that model, a dict with the keys of `[states]` for any of its states.
        parameters: The parameters by name. A number is fixed, a string is a formula, and a dict
            is an estimate or a schedule. `Steps` and `Ramps` are schedules too.
        prior: The folder of an earlier posterior, which becomes the prior of the parameters of
            the same names; or a dict with the keys of `[prior]`.
        initial: The starting states, in the forms that `parameters` takes, and the starting
            time `t`. With `steady`, the run starts from the steady state of those conditions.
        series: The data, as dicts with the keys of `[[series]]`. A pandas frame goes under `data`.
        values: Single values by name, each compared with a formula of the parameters.
        loss: `{"name": "add-my-pet"}`, to minimise that loss in place of a likelihood.
        pseudodata: For that loss, the typical values that parameters are drawn towards.
        experiments: For the name of each experiment, a dict with its own `parameters` and
            `initial`.
        doses: Additions during the run, each a `Dose` or a dict with the keys of `[[doses]]`.
        events: Changes of states, each an `Event`, a `Transfer` or a dict with the keys of
            `[[events]]`. Only a dict can hold an estimate.
        transfers: Dilutions with fresh medium, each a `Transfer` or a dict with the keys of
            `[[transfers]]`.
        derived: Formulas of your own by name, which results report with their intervals.
        process_noise: For some states, how fast chance drives them off the model's trajectory.
        units: The units of `t`, of states and of parameters, by name.
        meanings: A few words for states and parameters, by name.
        solver: A diffrax solver to use in place of `Rodas4`.
        tolerance: The solver's relative tolerance.
        title: The heading of the report.
        synthetic: Whether the report should say that the data are made up.

    Raises:
        InputError: If an argument is not valid. The message says where, and how to mend it.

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
        model: Model | str | os.PathLike[str] | Mapping[str, Any],
        *,
        equations: Mapping[str, Any] | None = None,
        states: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        prior: str | Path | Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        series: Sequence[Mapping[str, Any]] = (),
        values: Mapping[str, Any] | None = None,
        loss: Mapping[str, Any] | None = None,
        pseudodata: Mapping[str, Any] | None = None,
        experiments: Mapping[str, Mapping[str, Any]] | None = None,
        doses: Sequence[Dose | Mapping[str, Any]] = (),
        events: Sequence[Event | Transfer | Mapping[str, Any]] = (),
        transfers: Sequence[Transfer | Mapping[str, Any]] = (),
        derived: Mapping[str, Any] | None = None,
        process_noise: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        meanings: Mapping[str, str] | None = None,
        solver: diffrax.AbstractSolver | None = None,
        tolerance: float | None = None,
        title: str | None = None,
        synthetic: bool = False,
    ):
        if isinstance(model, str | os.PathLike) and Path(model).suffix == ".toml":
            raise InputError(f'"{model}" is a study, and no model. Open it with Study.from_file.')
        is_petab = isinstance(model, str | os.PathLike) and is_problem_file(Path(model))
        if isinstance(model, Model):
            instance, model_table = model, {}
        elif isinstance(model, str):
            instance, model_table = None, {"name": model}
        else:
            instance, model_table = None, model
        document = {
            "title": title,
            "synthetic": synthetic,
            "model": model_table,
            "equations": equations,
            "states": states,
            "parameters": parameters,
            "prior": {"result": prior} if isinstance(prior, str | Path) else prior,
            "initial": initial,
            "experiments": experiments,
            "series": series,
            "values": values,
            "loss": loss,
            "pseudodata": pseudodata,
            **tables_of(doses, events, transfers),
            "derived": derived,
            "process_noise": process_noise,
            "units": units,
            "meanings": meanings,
            "solver": {"method": solver, "tolerance": tolerance},
        }
        if is_petab:
            raw = _petab_study(Path(str(model)), plain(document))
        else:
            raw = RawStudy(
                plain(document), name="study", origin="study", folder=Path.cwd(), model=instance
            )
        self._compiled = compile_study(raw)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file. If it names a model in a Python file, that file is run.

        Args:
            path: The TOML file, or a PEtab problem's YAML file. Relative paths in it start from its
                folder.

        Returns:
            The study, with its data read and checked.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = Path(folder, "study.toml")
            ...     _ = path.write_text('model.name = "monod"\\nparameters.k1.start = 8')
            ...     Study.from_file(path).names
            ['k1']
        """
        return study_of(compile_study(read_raw_study(Path(path))), cls)

    @property
    def names(self) -> list[str]:
        """The names of the estimated parameters, in the order in which the study gives them."""
        return self._free_parameters.names

    @property
    def start(self) -> Float[Array, " names"]:
        """The starting values as a vector, with logarithms for those that are positive."""
        return as_float(self._free_parameters.nominal)

    def to_dict(self, vector: Float[ArrayLike, "*batch names"]) -> dict[str, Array]:
        """Give the elements of a vector their names, and undo their logarithms.

        Args:
            vector: A vector like `start`, or many of them, with shape `(..., len(names))`.

        Returns:
            Each estimated parameter on its natural scale, with shape `(...)`. An array that is
            estimated whole comes under its own name, with its own axes last.

        Examples:
            >>> study = Study("monod", parameters={"k1": {"start": 8, "lower": 1, "upper": 20}})
            >>> round(float(study.to_dict(study.start)["k1"]), 6)
            8.0
        """
        return self._free_parameters.to_dict(self._checked(vector, batched=True))

    def to_vector(self, values: Mapping[str, ArrayLike]) -> Float[Array, "*batch names"]:
        """Arrange named values as a vector like `start`. This is the inverse of `to_dict`.

        Args:
            values: Every estimated parameter on its natural scale. Each is a number, or an array
                of shape `(...)` to make many vectors. An array parameter is given whole, or by its
                elements, such as `r[0]`.

        Returns:
            The vector, with shape `(..., len(names))`.

        Raises:
            InputError: If a name is missing, or is not that of an estimated parameter.

        Examples:
            >>> study = Study("monod", parameters={"k1": {"start": 8, "lower": 1, "upper": 20}})
            >>> study.to_vector({"k1": 1.0}).tolist()
            [0.0]
        """
        return self._free_parameters.to_vector(values)

    def log_density(self, vector: Float[ArrayLike, " names"]) -> Float[Array, ""]:
        r"""Return the log posterior density of a vector, up to a constant.

        It is a density with respect to the vector :math:`v` itself, within its bounds, and not
        with respect to the natural values :math:`\theta`:

        .. math::
            \log p(\text{data} \mid \theta)
            + \sum_i \left( \log p_i(\theta_i) + \log \frac{d\theta_i}{dv_i} \right)

        The sum is over the parameters that have a prior :math:`p_i`. So a log-normal prior is a
        normal one on the vector. A parameter without a prior adds nothing: it is flat on the scale
        of the vector, which is the logarithmic scale for a positive parameter.

        Args:
            vector: A vector like `start`, with shape `(len(names),)`.

        Returns:
            The scalar `log_prior(vector) + log_likelihood(vector)`. It is minus infinity outside
            the bounds and where a solve fails.

        Examples:
            A study without data has only its prior, which here is normal on the vector.

            >>> prior = {"prior": "lognormal", "median": 8, "sigma": 1}
            >>> study = Study("monod", parameters={"k1": prior})
            >>> round(float(study.log_density(study.start)), 4)
            -0.9189
        """
        vector = self._checked(vector)
        return self._with_jacobians(log_density(self._compiled.problem.density, vector), vector)

    def log_prior(self, vector: Float[ArrayLike, " names"]) -> Float[Array, ""]:
        """Return the log prior density of a vector, which is the prior's part of `log_density`.

        It is a density with respect to the vector. A prior that bounds cut short is not scaled
        up to make good the loss, and a parameter without a prior adds 0.

        Args:
            vector: A vector like `start`, with shape `(len(names),)`.

        Returns:
            A scalar, which is minus infinity outside the bounds.

        Examples:
            >>> study = Study("monod", parameters={"k1": {"start": 8, "lower": 1, "upper": 20}})
            >>> float(study.log_prior(study.start))
            0.0
            >>> float(study.log_prior(study.to_vector({"k1": 30})))
            -inf
        """
        vector = self._checked(vector)
        total = self._with_jacobians(self._free_parameters.log_prior(vector).sum(), vector)
        return pointwise.finite_or_impossible(total)

    def log_likelihood(self, vector: Float[ArrayLike, " names"]) -> Float[Array, ""]:
        """Return the log likelihood of all the data.

        Args:
            vector: A vector like `start`, with shape `(len(names),)`.

        Returns:
            A scalar, which is minus infinity where a solve fails. Bounds play no part in it.

        Examples:
            >>> import pandas as pd
            >>> counts = pd.DataFrame({"h": [2, 4, 6], "mg": [19.0, 27.0, 31.0]})
            >>> cells = {"data": counts, "time": "h", "value": "mg", "observes": "x1", "sd": 2}
            >>> model = {"name": "monod", "levels": 1}
            >>> study = Study(model, parameters={"y_m1": {"start": 0.5}}, series=[cells])
            >>> bool(jnp.isclose(study.log_likelihood(study.start), study.log_density(study.start)))
            True
        """
        return sum(self.log_likelihood_by_series(vector).values(), start=jnp.zeros(()))

    def log_likelihood_by_series(
        self, vector: Float[ArrayLike, " names"]
    ) -> dict[str, Float[Array, ""]]:
        """Return the log likelihood of each series. They add up to `log_likelihood`.

        Args:
            vector: A vector like `start`, with shape `(len(names),)`.

        Returns:
            A scalar for the name of each series. All are minus infinity if any solve fails.

        Examples:
            >>> import pandas as pd
            >>> counts = pd.DataFrame({"h": [2, 4, 6], "mg": [19.0, 27.0, 31.0]})
            >>> cells = {"data": counts, "time": "h", "value": "mg", "observes": "x1", "sd": 2}
            >>> model = {"name": "monod", "levels": 1}
            >>> study = Study(model, parameters={"y_m1": {"start": 0.5}}, series=[cells])
            >>> list(study.log_likelihood_by_series(study.start))
            ['x1']
        """
        return {name: terms.sum() for name, terms in self.log_likelihood_by_point(vector).items()}

    def log_likelihood_by_point(
        self, vector: Float[ArrayLike, " names"]
    ) -> dict[str, Float[Array, " _measurements"]]:
        """Return the log likelihood of each measurement. They add up to `log_likelihood`.

        A whole histogram counts as one measurement. With correlated residuals or process noise,
        each term is conditional on the earlier measurements.

        Args:
            vector: A vector like `start`, with shape `(len(names),)`.

        Returns:
            For the name of each series, an array with an element for each measurement that is not
            missing. They are sorted by time (or condition) and then by value, and so need not be
            in the order of the table's rows. All are minus infinity if any solve fails.

        Examples:
            >>> import pandas as pd
            >>> counts = pd.DataFrame({"h": [2, 4, 6], "mg": [19.0, 27.0, 31.0]})
            >>> cells = {"data": counts, "time": "h", "value": "mg", "observes": "x1", "sd": 2}
            >>> model = {"name": "monod", "levels": 1}
            >>> study = Study(model, parameters={"y_m1": {"start": 0.5}}, series=[cells])
            >>> study.log_likelihood_by_point(study.start)["x1"].shape
            (3,)
        """
        return pointwise.log_likelihood_by_point(self._compiled.problem, self._checked(vector))

    @property
    def unconstrained_start(self) -> Float[Array, " names"]:
        """The starting values as an unconstrained point, moved just inside any bound they touch."""
        return as_float(unconstrained.unconstrained_start(self._free_parameters))

    def from_unconstrained(
        self, point: Float[ArrayLike, "*batch names"]
    ) -> Float[Array, "*batch names"]:
        """Map an unconstrained point to a vector that is strictly inside the bounds.

        Each element is mapped by itself: by a logistic function between two bounds, by a softplus
        function beside one, and by a constant factor otherwise. The map depends on the study's
        bounds, priors and starts, so a point means nothing to another study.

        Args:
            point: Any real numbers, with shape `(..., len(names))`.

        Returns:
            Vectors like `start`, with the same shape.

        Examples:
            >>> study = Study("monod", parameters={"k1": {"start": 8, "lower": 1, "upper": 20}})
            >>> study.to_dict(study.from_unconstrained([[-99], [99]]))["k1"].round(6).tolist()
            [1.0, 20.0]
        """
        point = self._checked(point, batched=True)
        return unconstrained.from_unconstrained(self._free_parameters, point)

    def to_unconstrained(
        self, vector: Float[ArrayLike, "*batch names"]
    ) -> Float[Array, "*batch names"]:
        """Map a vector to an unconstrained point. This is the inverse of `from_unconstrained`.

        Args:
            vector: A vector like `start`, or many of them, with shape `(..., len(names))`.

        Returns:
            Points with the same shape. An element is infinite on a bound, and NaN beyond it.

        Examples:
            >>> study = Study("monod", parameters={"k1": {"start": 8, "lower": 1, "upper": 20}})
            >>> bool(jnp.allclose(study.to_unconstrained(study.start), study.unconstrained_start))
            True
        """
        vector = self._checked(vector, batched=True)
        return unconstrained.to_unconstrained(self._free_parameters, vector)

    def unconstrained_log_density(self, point: Float[ArrayLike, " names"]) -> Float[Array, ""]:
        r"""Return the log posterior density of an unconstrained point, up to a constant.

        Use it with a sampler that knows nothing of bounds. If :math:`f` is `from_unconstrained`,
        it is `log_density` at :math:`f(u)` plus the Jacobian term :math:`\log |\det f'(u)|`. So
        :math:`f` turns draws from this density into draws from the posterior.

        Args:
            point: Any real numbers, with shape `(len(names),)`.

        Returns:
            A scalar. It is minus infinity where a solve fails, where the data are impossible, and
            where a natural value is too large or too small for a floating-point number.

        Examples:
            >>> prior = {"prior": "lognormal", "median": 8, "sigma": 1}
            >>> study = Study("monod", parameters={"k1": prior})
            >>> round(float(study.unconstrained_log_density(study.unconstrained_start)), 4)
            -0.9189
        """
        point = self._checked(point)
        log_jacobian = unconstrained.log_det_jacobian(self._free_parameters, point)
        return pointwise.finite_or_impossible(
            self.log_density(self.from_unconstrained(point)) + log_jacobian
        )

    def numpyro_model(self) -> dict[str, Array]:
        """Run the study as a numpyro model.

        Pass this method itself to numpyro, as in `NUTS(study.numpyro_model)`, or call it inside a
        model of your own.

        Each of `names` is a sample site on its natural scale. Its distribution is its prior, cut
        to its bounds and normalised. A parameter without a prior is flat within its bounds on the
        natural scale (in `log_density` it is flat on the scale of the vector), and cannot be drawn
        from the prior. Each series is a factor named `log_likelihood.SERIES`, with a term for each
        measurement. The terms are minus infinity where a solve fails.

        Returns:
            The values of the estimated parameters, as `to_dict` gives them.

        Examples:
            >>> from numpyro import handlers
            >>> prior = {"prior": "lognormal", "median": 8, "sigma": 1}
            >>> study = Study("monod", parameters={"k1": prior})
            >>> trace = handlers.trace(handlers.seed(study.numpyro_model, 0)).get_trace()
            >>> list(trace), bool(trace["k1"]["value"] > 0)
            (['k1'], True)
        """
        from debjax.inference.sampling.numpyro_model import sample_sites

        return self.to_dict(sample_sites(self._compiled.for_sampling().problem))

    def with_tolerance(self, tolerance: float) -> Self:
        """Return a copy of the study that is solved to another tolerance.

        Args:
            tolerance: The solver's relative tolerance.

        Returns:
            The new study. This one is not changed.

        Examples:
            >>> tighter = Study("monod").with_tolerance(1e-9)
        """
        raw = self._compiled.raw.with_solver(tolerance=tolerance)
        return study_of(compile_study(raw), type(self))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Return a copy of the study with some of its settings replaced.

        Args:
            values: New settings by name, as results name them, or for model options.

        Returns:
            The new study. This one is not changed.

        Examples:
            >>> Study("monod").with_values({"k1": {"start": 8}}).names
            ['k1']
        """
        return study_of(changed(self._compiled.raw, values), type(self))

    def __repr__(self) -> str:
        model = self._compiled.model_name
        points = self._compiled.problem.points
        return f"Study({model}, {points} points, estimating {self.names})"

    @property
    def _free_parameters(self) -> FreeParameters:
        return self._compiled.problem.free_parameters

    def _with_jacobians(self, density: Array, vector: Array) -> Array:
        """Add the terms that `jacobian = false` leaves out of what a fit maximises."""
        places = [i for i, one in enumerate(self._free_parameters) if one.omits_jacobian]
        return density + vector[jnp.array(places)].sum() if places else density

    def _checked(self, vector: ArrayLike, *, batched: bool = False) -> Array:
        """Convert a vector to a JAX array, and check its shape. A batch may have leading axes."""
        vector = as_float(vector)
        shape = vector.shape[-1:] if batched else vector.shape
        if shape != (len(self.names),):
            raise InputError(f"The vector needs one number for each of {self.names}.")
        return vector


def _petab_study(path: Path, given: Mapping[str, Any]) -> RawStudy:
    """Read a PEtab problem. Of the tables that are `given`, it takes the solver and the title."""
    for key, table in given.items():
        if table and key not in ("model", "solver", "title", "synthetic"):
            raise InputError(
                f"{path} is a whole study, so it takes no {key}. Change it with with_values, or "
                "write it out with import_study and edit that."
            )
    raw = read_raw_study(path).with_solver(**given["solver"])
    words = {key: given[key] for key in ("title", "synthetic") if given.get(key)}
    return dataclasses.replace(raw, document={**raw.document, **words})


def compiled_of(study: Study) -> CompiledStudy:
    """Return the compiled form of a study, which the package needs and a user does not."""
    return study._compiled


def study_of[S: Study](compiled: CompiledStudy, kind: type[S] = Study) -> S:
    """Wrap a compiled study in the public class `kind`. This is the inverse of `compiled_of`."""
    study = object.__new__(kind)
    study._compiled = compiled
    return study
