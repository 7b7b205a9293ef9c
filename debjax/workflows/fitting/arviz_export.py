"""A posterior as the tree of arrays that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from debjax.inference.likelihood.histograms import Histograms
from debjax.inference.likelihood.observation import Observation
from debjax.inference.problem import Problem
from debjax.inference.sampling.posterior import Posterior
from debjax.inference.uncertainty.predictive import (
    PRIOR_SOLVES,
    simulate_measurements,
    simulate_unseen,
)
from debjax.report.variable_names import SAMPLE_DIMENSIONS, variable_name
from debjax.workflows.common.conditions import condition_values

_PRIOR_DRAWS = 4000


def posterior_tree(sampled: Posterior, rng: np.random.Generator) -> xr.DataTree:
    """Gather the draws on their natural scale, the prior, predictive draws and likelihoods."""
    problem, free_parameters = sampled.problem, sampled.problem.free_parameters
    # The density on the natural scale, to go with the draws.
    log_prior = sampled.evaluations.log_prior - sampled.vectors * free_parameters.logged
    prior = free_parameters.draw_prior(rng, _PRIOR_DRAWS)
    unseen = simulate_unseen(sampled.coarse, prior[:PRIOR_SOLVES], rng)
    from_prior = [rows[None] for rows in unseen]
    from_posterior = simulate_measurements(problem, sampled.evaluations, rng)
    statistics = sampled.transitions._asdict()
    groups = {
        "posterior": _by_name(sampled.names, sampled.values),
        "sample_stats": _group({k: (SAMPLE_DIMENSIONS, v) for k, v in statistics.items()}),
        "log_likelihood": _log_likelihood(problem, sampled.evaluations.log_likelihood),
        "log_prior": _by_name(free_parameters.names, log_prior),
        "posterior_predictive": _by_series(problem, from_posterior),
        "prior": _by_name(free_parameters.names, free_parameters.untransform(prior)[None]),
        "prior_predictive": _by_series(problem, from_prior),
        "observed_data": _by_series(problem, [o.values for o in problem.observations], leading=()),
    }
    return xr.DataTree.from_dict(groups)


def _log_likelihood(problem: Problem, terms: Sequence[np.ndarray]) -> xr.Dataset:
    """Make the group of pointwise log likelihoods.

    ArviZ takes a group's variable for the whole likelihood, and refuses to choose among several.
    So the only variable has all the series end to end. Each series is there under its own name
    too, but as a coordinate, which ArviZ does not count a second time.
    """
    group = _by_series(problem, terms, whole_histograms=True)
    if len(terms) == 1:
        return group
    group = group.set_coords(list(group.data_vars))
    joined = np.concatenate(terms, axis=-1)
    name = "all.series"
    while name in group.variables:
        name += "_"
    group = group.assign({name: ((*SAMPLE_DIMENSIONS, f"{name}.point"), joined)})
    return group.assign_coords({f"{name}.point": np.arange(joined.shape[-1])})


def _by_name(names: Sequence[str], rows: np.ndarray) -> xr.Dataset:
    return _group(
        {variable_name(name): (SAMPLE_DIMENSIONS, rows[..., i]) for i, name in enumerate(names)}
    )


def _by_series(
    problem: Problem,
    arrays: Sequence[Any],
    leading: tuple[str, ...] = SAMPLE_DIMENSIONS,
    whole_histograms: bool = False,
) -> xr.Dataset:
    """Make a group with a variable for each series, labelled by its times or conditions.

    With `whole_histograms`, a histogram has one value, since its bins are not independent.
    """
    variables, coordinates = {}, {}
    for series, rows in zip(problem.observations, arrays, strict=True):
        labels, dimension = _labels(problem, series), f"{series.name}.point"
        if isinstance(series, Histograms) and whole_histograms:
            dimension = f"{series.name}.histogram"
        elif isinstance(series, Histograms):
            labels = {key: values[series.which] for key, values in labels.items()}
            labels |= {"lower": series.lower, "upper": series.upper}
        variables[variable_name(series.name)] = (*leading, dimension), rows
        for key, values in labels.items():
            coordinates[f"{series.name}.{key}"] = dimension, values
    return _group(variables).assign_coords(coordinates)


def _labels(problem: Problem, series: Observation) -> dict[str, np.ndarray]:
    """Give the time, or each condition, of each independent measurement."""
    if series.timed:
        return {"time": series.moments}
    return {f"condition.{k}": values for k, values in condition_values(problem, series).items()}


def _group(variables: Mapping[str, Any]) -> xr.Dataset:
    attributes = {"inference_library": "debjax", "sample_dims": list(SAMPLE_DIMENSIONS)}
    group = xr.Dataset(variables, attrs=attributes)
    return group.assign_coords({name: np.arange(size) for name, size in group.sizes.items()})
