"""Eight published problems, against the log likelihoods that AMICI tests itself with."""

import jax
import numpy as np
import pytest

import debjax
from tests.helpers.petab import needs_petab

pytestmark = needs_petab

# The number of estimates, and the log likelihood at the nominal values.
PUBLISHED = {
    "Boehm_JProteomeRes2014": (9, -138.221997),
    "Crauste_CellSystems2017": (12, -190.965219),
    "Elowitz_Nature2000": (21, 63.202800),
    "Sneyd_PNAS2002": (15, 319.791778),
    "Fujita_SciSignal2010": (19, 53.083777),
    "Brannmark_JBC2010": (22, -141.889114),
    "Beer_MolBioSystems2014": (72, 58622.914563),
    "Bachmann_MSB2011": (113, 418.405733),
}
QUICK, *LONG = PUBLISHED
PROBLEMS = [QUICK, *(pytest.param(name, marks=pytest.mark.long) for name in LONG)]


def problem_file(real_data, name):
    if not (path := real_data / "petab_benchmarks" / name / f"{name}.yaml").exists():
        pytest.skip("DEBJAX_DATA has no petab_benchmarks")
    return path


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_has_its_published_log_likelihood(real_data, cli, name):
    count, published = PUBLISHED[name]
    summary = cli("check", problem_file(real_data, name), "--json").json
    assert len(summary["parameters"]) == count
    if name.startswith("Crauste"):
        # The published value has its solver's error. SciPy's LSODA and Radau at 1e-12 give this.
        assert summary["log_likelihood"] == pytest.approx(-190.9639776, abs=1e-6)
        assert summary["log_likelihood"] == pytest.approx(published, abs=1.3e-3)
    else:
        assert summary["log_likelihood"] == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_s_gradient_agrees_with_finite_differences(real_data, name):
    study = debjax.Study(problem_file(real_data, name))
    # The nominal values are an optimum, where a gradient is too small to show an error.
    vector = np.asarray(study.start) + np.random.default_rng(0).normal(0, 0.01, len(study.names))
    gradient = jax.grad(study.log_likelihood)(vector)
    exact = jax.jit(study.with_tolerance(1e-11).log_likelihood)
    step = 1e-4
    differences = [
        (
            8 * (exact(vector + h) - exact(vector - h))
            - exact(vector + 2 * h)
            + exact(vector - 2 * h)
        )
        / (12 * step)
        for h in step * np.eye(len(vector))
    ]
    largest = np.abs(gradient).max()
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5 * largest)
