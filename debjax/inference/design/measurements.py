"""How much each further single value or life-history curve would narrow some estimates."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from debjax.inference.design.covariance import CurrentCovariance
from debjax.inference.likelihood.observation import Observation
from debjax.inference.predictors.traits import TraitConditions, TraitPredictor
from debjax.inference.problem import Problem
from debjax.inference.programs import Vectors
from debjax.inference.uncertainty.fisher import sensitivities

type Candidate = tuple[Observation, TraitConditions]
"""A measurement that could be made, with its formula, its places and its noise."""


def relative_widths(
    problem: Problem,
    candidates: Sequence[Candidate],
    under: Mapping[str, float],
    vectors: Vectors,
    current: CurrentCovariance,
) -> Float[np.ndarray, "candidates draws goals"]:
    """Give each goal's width after each candidate alone, over its present width.

    The candidates are all of one experiment, and are made `under` these values in place of their
    own. A width is NaN at a vector at which the candidate cannot be measured, as an age at puberty
    cannot if the animal never matures. What a candidate says of a noise scale is not counted.
    """
    index = candidates[0][0].predictor
    predictor = problem.predictors[index]
    assert isinstance(predictor, TraitPredictor)
    sets = [
        one._replace(under=tuple(sorted({**dict(one.under), **under}.items())))
        for _, one in candidates
    ]
    observations = tuple(
        dataclasses.replace(one, cases=np.full(len(one.values), i))
        for i, (one, _) in enumerate(candidates)
    )
    predictors = list(problem.predictors)
    predictors[index] = dataclasses.replace(predictor, sets=tuple(sets))
    new = dataclasses.replace(problem, observations=observations, predictors=tuple(predictors))
    found, widths = sensitivities(new, vectors), []
    for one, places, root, predicted in zip(
        observations, found.places, found.roots(), found.evaluation.predicted, strict=True
    ):
        is_seen = np.isfinite(predicted) & ((predicted > 0) | (not one.noise.relative))
        whole = np.zeros((*predicted.shape, current.covariances.shape[-1]))
        whole[..., places] = root[:, : len(one.values)] * is_seen[..., None]
        width = current.relative_widths(whole[:, None])
        widths.append(np.where(is_seen.any(axis=1, keepdims=True), width, np.nan))
    return np.array(widths)
