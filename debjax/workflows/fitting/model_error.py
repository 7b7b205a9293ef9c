"""The intervals that allow for model error, in the table of estimates and in the summary."""

import numpy as np
import pandas as pd

from debjax.inference.problem import Problem
from debjax.inference.uncertainty.propagate import Uncertainty
from debjax.inference.uncertainty.widened import stretched, widening_at
from debjax.report.numbers import WITH_MODEL_ERROR
from debjax.study.compiled import CompiledStudy
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.verdict import is_of_noise
from debjax.workflows.fitting.fit_intervals import with_signs


def model_error_results(
    compiled: CompiledStudy, problem: Problem, uncertainty: Uncertainty, estimates: pd.DataFrame
) -> tuple[ResultParts, pd.DataFrame]:
    """Add the wider intervals to the table. They are the plain ones unless residuals run together.

    If they are wider, a setting of the noise has none, since its noise model does not hold.
    """
    quantities, free_parameters = with_signs(compiled), problem.free_parameters
    found = widening_at(problem, uncertainty, quantities)
    shown = np.append(~free_parameters.latent, np.ones(len(quantities), bool))
    factors = np.ones(len(estimates)) if found is None else found.factors[shown]
    of_noise = is_of_noise(compiled, estimates["name"])
    is_widened = bool((factors[~of_noise] > 1).any())
    factors = np.where(of_noise, np.nan if is_widened else 1.0, factors)

    limits = [(one.lower, one.upper) for one in free_parameters]
    limits += [(0 if one.positive else -np.inf, np.inf) for one in quantities]
    centres, *plain = estimates[["estimate", "lower", "upper"]].to_numpy(float).T
    ends = stretched(centres, np.array(plain), factors, np.array(limits)[shown].T)
    names = estimates["name"][~of_noise]
    summary = {
        "widened": is_widened,
        "probability": None if found is None else found.probability,
        "factors": dict(zip(names, factors[~of_noise], strict=True)),
    }
    table = estimates.assign(**dict(zip(WITH_MODEL_ERROR, ends, strict=True)))
    return ResultParts(fields={"model_error": summary}), table
