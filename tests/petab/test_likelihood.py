"""Observables, noise, scales and priors, against the densities that PEtab defines."""

import hashlib
import shutil
import sys

import numpy as np
import pytest
from scipy import optimize, stats

import debjax
from debjax.formulas import parse_formula
from debjax.petab.formulas import parsed
from debjax.sbml.expressions import text_of
from debjax.study.study import compiled_of
from tests.helpers.petab import (
    MEASUREMENTS_1,
    PARAMETERS_1,
    PRIORS_1,
    PRIORS_2,
    decay_problem,
    needs_petab,
)

pytestmark = needs_petab

LN10 = np.log(10)


def a(t, k=0.5):
    return 2 * np.exp(-k * np.asarray(t, float))


def log_likelihood(k):
    return stats.norm.logpdf([1.2, 0.7], a([1, 2], k), 0.1).sum()


def test_each_noise_and_each_kind_of_override_has_petab_s_density(tmp_path):
    observables = """
        observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution
        n  | observableParameter1_n * A + observableParameter2_n | noiseParameter1_n | |
        e  | A      | 0.1 * twice + 0.2 * B   | log   | normal
        lg | A      | 2 * noiseParameter1_lg  | log10 |
        p  | twice  | 0.3 * p                 | lin   | laplace
        lp | A      | noiseParameter1_lp      | log10 | laplace
        twice | 2 * A | 1 | |"""
    head = f"{MEASUREMENTS_1} | observableParameters | noiseParameters"
    path = decay_problem(
        tmp_path,
        parameter=[
            f"{PARAMETERS_1} \n k | log10 | 0.01 | 10 | 0.5 | 1 \n lambda | lin | 0 | 9 | 3 | 1",
            f"{PARAMETERS_1} \n t | log | | | 0.25 | 0",
        ],
        observable=observables,
        measurement=[
            f"""{head}
            n  | c | 2 | 2.5 | lambda;0.5 | 0.4
            n  | c | 1 | 4.0 | lambda;0.5 | 0.7
            n  | c | 1 | 1.0 | 1;t        | t
            lg | c | 1 | 1.1 |            | 0.1
            lg | c | 2 | 0.9 |            | 0.3""",
            f"{head} \n e | c | 1 | 1.4 | | \n p | c | 2 | 1.9 | | \n lp | c | 2 | 0.6 | | t",
        ],
    )

    def of_log10(density, value, t, sd):
        return density.logpdf(np.log10(value), np.log10(a(t)), sd) - np.log(LN10 * value)

    expected = [
        *stats.norm.logpdf([2.5, 4.0], 3 * a([2, 1]) + 0.5, [0.4, 0.7]),
        stats.norm.logpdf(1.0, a(1) + 0.25, 0.25),
        of_log10(stats.norm, 1.1, 1, 0.2),
        of_log10(stats.norm, 0.9, 2, 0.6),
        stats.lognorm.logpdf(1.4, 0.2 * a(1) + 0.2 * (2 - a(1)), scale=a(1)),
        stats.laplace.logpdf(1.9, 2 * a(2), 0.6 * a(2)),
        of_log10(stats.laplace, 0.6, 2, 0.25),
    ]
    study = debjax.Study(path)
    assert study.names == ["k", "lambda_"]
    assert study.log_likelihood(study.start) == pytest.approx(sum(expected), abs=1e-6)

    # The study that an import writes is the same one, to the last digit.
    written = debjax.Study.from_file(debjax.import_study(path, tmp_path / "out")["study"])
    assert written.names == study.names
    assert written.log_likelihood(written.start) == study.log_likelihood(study.start)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-x^2 + 2^3^2 - 8 / 2 / 2 - (1 - x)", 507),
        ("log(8, x) + log2(4) + ln(exp(1)) + log(1) + log10(100) + sqrt(9) + pow(x, 3)", 19),
        ("piecewise(1, x < 1, 2, x == 2 && !false, 3) + (x != 2 || x >= 3) + true", 3),
        ("1 || 0 && 0", 0),  # PEtab gives the two one precedence
        ("sign(-x) + sign(0) + abs(-x) + min(x, 1) + max(x, 5)", 7),
        ("cot(x) + arcsec(x) + arcsinh(x)", 1 / np.tan(2) + np.arccos(0.5) + np.arcsinh(2)),
    ],
)
def test_a_formula_has_the_value_that_petab_defines(formula, value):
    assert parse_formula(text_of(parsed(formula)))({"x": np.array(2.0)}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("version", "row", "log_prior"),
    [
        (1, "log10 | 0.01 | 10 | 0.5 | 1 | |", lambda k: 0),
        (1, "lin | 0.01 | 10 | 0.5 | 1 | normal | 0.3;0.05", stats.norm(0.3, 0.05).logpdf),
        (1, "log10 | 0.01 | 10 | 0.5 | 1 | normal | 0.3;0.05", stats.norm(0.3, 0.05).logpdf),
        (
            1,
            "log | 0.01 | 10 | 0.5 | 1 | logNormal | -1;0.2",
            stats.lognorm(0.2, 0, 1 / np.e).logpdf,
        ),
        (
            1,
            "log10 | 0.01 | 10 | 0.5 | 1 | parameterScaleNormal | -1;0.2",
            lambda k: stats.norm.logpdf(np.log10(k), -1, 0.2),
        ),
        (
            1,
            "log10 | 0.01 | 10 | 0.5 | 1 | parameterScaleLaplace | -1;0.2",
            lambda k: stats.laplace.logpdf(np.log10(k), -1, 0.2),
        ),
        (2, "0.01 | 10 | 0.5 | true | rayleigh | 0.2", stats.rayleigh(0, 0.2).logpdf),
        (2, "0.01 | 10 | 0.5 | true | log-uniform | 0.001;100", lambda k: -np.log(k)),
    ],
)
def test_a_fit_maximises_petab_s_objective(tmp_path, version, row, log_prior):
    heading = PRIORS_1 if version == 1 else PRIORS_2
    study = debjax.Study(decay_problem(tmp_path, version, parameter=f"{heading} \n k | {row}"))
    free_parameters = compiled_of(study).problem.free_parameters
    assert free_parameters.logged.item() == (not row.startswith("lin"))
    found = [free_parameters.log_prior(study.to_vector({"k": k})).item() for k in (0.2, 0.7)]
    assert np.diff(found).item() == pytest.approx(log_prior(0.7) - log_prior(0.2), abs=1e-12)


def test_a_prior_on_the_value_keeps_its_optimum_when_the_search_is_in_the_logarithm(tmp_path):
    row = "k | log10 | 0.01 | 10 | 0.5 | 1 | logLaplace | -2;0.2"
    study = debjax.Study(decay_problem(tmp_path, parameter=f"{PRIORS_1} \n {row}"))
    prior = stats.loglaplace(5, scale=np.exp(-2))
    best = optimize.minimize_scalar(
        lambda k: -log_likelihood(k) - prior.logpdf(k), bounds=(0.1, 1), options={"xatol": 1e-9}
    )
    assert debjax.fit(study, starts=2).summary["parameters"]["k"]["estimate"] == pytest.approx(
        best.x, rel=1e-4
    )
    # For a sampler, it is still a density of the vector.
    assert study.log_prior(study.start) == pytest.approx(prior.logpdf(0.5) + np.log(0.5))


@pytest.mark.parametrize(
    ("version", "row", "prior"),
    [
        (1, "log10 | 0.01 | 10 | 0.5 | 1 | |", stats.loguniform(0.01, 10)),
        (
            1,
            "log10 | 0.01 | 10 | 0.5 | 1 | parameterScaleUniform | -1;3",
            stats.loguniform(0.1, 10),
        ),
        (1, "lin | 0.01 | 10 | 0.5 | 1 | |", stats.uniform(0.01, 9.99)),
        (1, "log | 0.01 | 10 | 0.5 | 1 | uniform | 0;2", stats.uniform(0.01, 1.99)),
        (2, "0.01 | 10 | 0.5 | true | |", stats.uniform(0.01, 9.99)),
        (2, "0 | 1 | 0.5 | true | normal | 0;2", stats.truncnorm(0, 0.5, scale=2)),
        (2, "0 | inf | 0.5 | true | chisquare | 3", stats.chi2(3)),
        (2, "0 | inf | 0.5 | true | gamma | 3;2", stats.gamma(3, scale=2)),
    ],
)
def test_a_sampler_gets_petab_s_prior_cut_to_the_bounds(tmp_path, version, row, prior):
    heading = PRIORS_1 if version == 1 else PRIORS_2
    study = debjax.Study(decay_problem(tmp_path, version, parameter=f"{heading} \n k | {row}"))
    (k,) = compiled_of(study).for_sampling().problem.free_parameters
    density = k.prior.truncated_log_density(0.5, k.lower, k.upper)
    assert density == pytest.approx(prior.logpdf(0.5), abs=1e-12)
    assert k.jacobian


def test_a_posterior_without_priors_is_flat_on_the_parameter_s_scale(tmp_path):
    observable = "observableId | observableFormula | noiseFormula \n a | A | 0.6"
    path = decay_problem(tmp_path, observable=observable)
    grid = np.geomspace(0.01, 10, 4001)
    weights = stats.norm.pdf([[1.2], [0.7]], a([[1], [2]], grid), 0.6).prod(axis=0)
    median = np.interp(0.5, np.cumsum(weights) / weights.sum(), grid)
    result = debjax.sample(path, chains=2, progress=False)
    # A prior that was flat in k itself would give a median above 2.
    assert result.summary["parameters"]["k"]["estimate"] == pytest.approx(median, rel=0.2)


def test_a_nominal_value_outside_the_bounds_is_checked_but_not_fitted(tmp_path):
    path = decay_problem(tmp_path, parameter=f"{PARAMETERS_1} \n k | log | 0.6 | 10 | 0.5 | 1")
    summary = debjax.check(path).summary
    assert summary["log_likelihood"] == pytest.approx(log_likelihood(0.5), abs=1e-6)
    assert summary["verdict"] == ["The study can be used."]
    assert [one["code"] for one in summary["findings"]] == ["nominal-outside-bounds"]
    fitted = debjax.fit(path, starts=1).summary
    assert fitted["parameters"]["k"]["estimate"] == pytest.approx(0.6)


@pytest.mark.parametrize(("scale", "start"), [("log10", 1.0), ("lin", 5.05)])
def test_without_a_nominal_value_a_search_starts_in_the_middle(tmp_path, scale, start):
    path = decay_problem(tmp_path, parameter=f"{PARAMETERS_1} \n k | {scale} | 0.1 | 10 | | 1")
    study = debjax.Study(path)
    assert study.to_dict(study.start)["k"] == pytest.approx(start)


def test_the_start_of_a_state_can_be_estimated_in_the_parameter_table(tmp_path):
    rows = "k | lin | | | 0.5 | 0 \n A | log | 0.1 | 9 | 4 | 1"
    study = debjax.Study(decay_problem(tmp_path, parameter=f"{PARAMETERS_1} \n {rows}"))
    assert study.names == ["initial.A"]
    expected = stats.norm.logpdf([1.2, 0.7], 2 * a([1, 2]), 0.1).sum()
    assert study.log_likelihood(study.start) == pytest.approx(expected, rel=1e-7)


def test_a_result_opens_without_its_problem_and_without_the_libraries(tmp_path, monkeypatch):
    (tmp_path / "problem").mkdir()
    rows = f"{MEASUREMENTS_1} \n a | c | 1 | 1.2 \n a | c | 2 | 0.7 \n a | c | inf | 0.1"
    path = decay_problem(tmp_path / "problem", measurement=rows)
    fitted = debjax.fit(path, starts=1, out=tmp_path / "fit")
    digest = hashlib.sha256((tmp_path / "problem" / "model.xml").read_bytes()).hexdigest()
    assert digest in fitted.summary["checksums"].values()
    shutil.rmtree(tmp_path / "problem")
    for module in ("petab", "libsbml"):
        monkeypatch.setitem(sys.modules, module, None)
    study = debjax.load(tmp_path / "fit").study
    expected = log_likelihood(0.5) + stats.norm.logpdf(0.1, 0, 0.1)
    assert study.log_likelihood(study.start) == pytest.approx(expected, abs=1e-6)


def test_many_series_stay_readable(tmp_path, cli):
    names = [f"a_long_condition_{index}" for index in range(30)]
    rows = "".join(f"\n a | {name} | 1 | 1.2" for name in names)
    conditions = "\n".join(["conditionId", *names])
    path = decay_problem(tmp_path, condition=conditions, measurement=MEASUREMENTS_1 + rows)
    assert len(cli("check", path, "--out", "checked").out.splitlines()) < 100
    titles = {text.get_text() for text in debjax.load("checked").plot("data").texts}
    assert {*names, "a"} <= titles
