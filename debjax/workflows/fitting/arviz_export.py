"""A posterior as the tree of arrays that ArviZ reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.likelihood.observation import Observation
from debjax.inference.problem import Evaluation, Problem
from debjax.inference.sampling.posterior import Posterior
from debjax.workflows.fitting.prior_checks import PRIOR_SOLVES, measured_under

_PRIOR_DRAWS = 4000
_DRAW = ("chain", "draw")


def posterior_tree(sampled: Posterior, rng: np.random.Generator) -> xr.DataTree:
    """Draws on the natural scale, with the prior, predictive draws and pointwise likelihoods."""
    problem, free_parameters = sampled.problem, sampled.problem.free_parameters
    # The density on the natural scale, to go with the draws.
    log_prior = sampled.evaluations.log_prior - sampled.vectors * free_parameters.logged
    prior = free_parameters.draw_prior(rng, _PRIOR_DRAWS)
    from_prior = [rows[None] for rows in measured_under(problem, prior[:PRIOR_SOLVES], rng)]

    def by_name(names: list[str], rows: np.ndarray) -> xr.Dataset:
        return _group({name: (_DRAW, rows[..., i]) for i, name in enumerate(names)})

    def by_series(
        arrays: list[Any], leading: tuple[str, ...] = _DRAW, whole: bool = False
    ) -> xr.Dataset:
        """If `whole`, a histogram has one value, since its bins are not independent."""
        series = list(zip(problem.observations, arrays, strict=True))
        variables, coords = {}, {}
        for o, rows in series:
            along = _places(problem, o)
            if isinstance(o, Histograms) and not whole:
                along = {key: values[o.which] for key, values in along.items()}
                along |= {"lower": o.lower, "upper": o.upper}
            dim = f"{o.name}.{'histogram' if whole and isinstance(o, Histograms) else 'point'}"
            variables[o.name] = (*leading, dim), rows
            coords |= {f"{o.name}.{key}": (dim, values) for key, values in along.items()}
        return _group(variables).assign_coords(coords)

    groups = {
        "posterior": by_name(sampled.names, sampled.values),
        "sample_stats": _group({k: (_DRAW, v) for k, v in sampled.transitions._asdict().items()}),
        "log_likelihood": by_series(sampled.evaluations.log_likelihood, whole=True),
        "log_prior": by_name(free_parameters.names, log_prior),
        "posterior_predictive": by_series(_measured(problem, sampled.evaluations, rng)),
        "prior": by_name(
            free_parameters.names, np.asarray(free_parameters.untransform(prior))[None]
        ),
        "prior_predictive": by_series(from_prior),
        "observed_data": by_series([o.values for o in problem.observations], ()),
    }
    return xr.DataTree.from_dict(groups)


def _places(problem: Problem, observation: Observation) -> dict[str, np.ndarray]:
    """The time, or each condition, of each independent measurement."""
    if observation.assay is None:
        return {"time": observation.moments}
    assay = problem.assays[observation.assay]
    columns = np.asarray(assay.cases)[observation.places].T
    return {f"condition.{name}": values for name, values in zip(assay.names, columns, strict=True)}


def _measured(problem: Problem, evaluations: Evaluation, rng: np.random.Generator) -> list[Any]:
    series: Any = zip(problem.observations, evaluations.course, evaluations.course_sd, strict=True)
    return [observation.draw(rng, centre, sd) for observation, centre, sd in series]


def _group(variables: Mapping[str, Any]) -> xr.Dataset:
    group = xr.Dataset(variables, attrs={"inference_library": "debjax", "sample_dims": list(_DRAW)})
    return group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items()})
