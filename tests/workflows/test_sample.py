"""Posteriors that are known exactly."""

import arviz
import numpy as np
import pytest
from scipy import stats

import debjax
from debjax import InputError, Study
from debjax.inference.sampling import driver
from debjax.inference.sampling.convergence import convergence
from debjax.inference.sampling.metropolis import Proposals, metropolis, plan
from debjax.inference.sampling.mixture import Mixture
from debjax.inference.sampling.target import UnconstrainedPosterior
from debjax.inference.sampling.tolerance import check_tolerance, loosest_tolerance
from debjax.study.study import compiled_of
from tests.helpers.simple_models import TIMES, Explosion, Line, line_data, lognormal, normal, series
from tests.helpers.trajectories import assert_tree_depths

DESIGN = np.transpose([TIMES, np.ones_like(TIMES)])
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN / 0.25 + np.diag([1, 1 / 9]))
MEAN = COVARIANCE @ DESIGN.T @ line_data() / 0.25


def line_study(values=None):
    return Study(
        Line(),
        parameters={"slope": normal(0, 1)},
        initial={"y": normal(0, 3)},
        series=[series(TIMES, line_data() if values is None else values, "y", sd=0.5)],
    )


def sample(study, **options):
    return debjax.sample(study, progress=False, **options)


def draws(result, *names):
    return np.array([result.posterior["posterior"][name].values.ravel() for name in names])


def assert_conjugate(found):
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), found - MEAN[:, None])
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.12)
    np.testing.assert_allclose(np.cov(whitened), np.eye(2), atol=0.15)


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    return sample(line_study(), ess=1000, out=folder), folder


def test_the_conjugate_posterior(line):
    result, _ = line
    assert_conjugate(draws(result, "slope", "initial.y"))
    assert (result.warnings, result.summary["divergences"]) == ([], 0)


def test_plain_nuts_gives_it_too():
    assert_conjugate(draws(sample(line_study(), ess=1000, jumps=False), "slope", "initial.y"))


@pytest.mark.parametrize("jumping", [False, True])
def test_metropolis_steps_are_exact_even_with_a_poor_mixture(jumping):
    target = UnconstrainedPosterior(compiled_of(line_study()).problem)
    centre, root = MEAN / [1, 3], np.linalg.cholesky(COVARIANCE) / [[1], [3]]
    roots = np.array([0.4 * root, 2 * root])
    mixture = Mixture(np.log([0.5, 0.5]), centre + root.T, roots, np.linalg.inv(roots))
    moves = Proposals(mixture, np.asarray(1.5), np.full(7500, jumping), np.asarray(1.0))
    planned = plan(target, moves, np.random.default_rng(0).spawn(4))
    path = metropolis(target, np.tile(centre, (4, 1)), moves, planned)
    assert_conjugate(target.transform.forward(path.points).reshape(-1, 2).T)


def test_the_result_opens_in_arviz_and_agrees_with_it(line):
    result, folder = line
    tree = arviz.from_netcdf(folder / "posterior.nc")
    groups = {"posterior", "sample_stats", "prior", "prior_predictive", "posterior_predictive"}
    assert groups | {"log_likelihood", "log_prior", "observed_data"} == set(tree.children)
    assert_tree_depths(tree["sample_stats"])
    slope = result.summary["parameters"]["slope"]
    assert slope["ess_bulk"] == pytest.approx(arviz.ess(tree)["slope"].item())
    assert slope["r_hat"] == pytest.approx(arviz.rhat(tree)["slope"].item())
    assert slope["r_hat"] <= 1.01
    assert arviz.ess(tree, method="tail")["slope"] >= 1000
    precision = np.linalg.inv(0.25 * np.eye(12) + DESIGN @ np.diag([1, 9]) @ DESIGN.T)
    misses, variances = precision @ line_data() / np.diag(precision), 1 / np.diag(precision)
    left_out = stats.norm.logpdf(misses, 0, np.sqrt(variances)).sum()
    assert arviz.loo(tree).elpd == pytest.approx(left_out, abs=0.3)

    centres = draws(result, "slope", "initial.y").T @ DESIGN.T
    expected = stats.norm.logpdf(line_data(), centres, 0.5)
    np.testing.assert_allclose(tree["log_likelihood"]["y"].values.reshape(-1, 12), expected, 1e-8)
    noise = tree["posterior_predictive"]["y"].values.reshape(-1, 12) - centres
    assert noise.std() == pytest.approx(0.5, rel=0.03)
    assert tree["prior"]["initial.y"].std() == pytest.approx(3, rel=0.05)


def test_a_prediction_under_another_schedule_has_the_exact_band(line):
    _, folder = line
    with pytest.raises(InputError, match=r"debjax\.load"):
        debjax.simulate(folder)
    result = debjax.load(folder, model=Line())
    predicted = debjax.simulate(result, [20.0], doses=[debjax.Dose(3, "y", 5.0)])
    row = np.array([20, 1])
    expected = stats.norm(row @ MEAN + 5, np.sqrt(row @ COVARIANCE @ row))
    band = predicted.summary["bands"]["y"]
    found = [band["lower"][0], predicted.outputs["y"][0], band["upper"][0]]
    np.testing.assert_allclose(found, expected.ppf([0.025, 0.5, 0.975]), atol=0.3 * expected.std())
    with pytest.raises(InputError, match="cannot be estimated in a prediction"):
        debjax.simulate(result, parameters={"slope": normal(5, 1)})


def test_an_interrupted_run_carries_on_to_the_same_draws(line, tmp_path, monkeypatch):
    extend = driver._extend

    def interrupted(target, screen, state, settings, count):
        if state.points.shape[1] >= 125:
            raise KeyboardInterrupt
        return extend(target, screen, state, settings, count)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver, "_extend", interrupted)
        sample(line_study(), ess=1000, out=tmp_path)
    resumed = sample(line_study(), ess=1000, out=tmp_path)
    assert resumed.summary["resumed"]
    np.testing.assert_array_equal(draws(resumed, "slope"), draws(line[0], "slope"))

    other = sample(line_study(line_data() + 5), max_draws=20, out=tmp_path)
    assert not other.summary["resumed"]
    assert draws(other, "initial.y").mean() > 6


def test_reaching_the_limit_is_a_doubt_and_a_higher_limit_carries_on(tmp_path):
    short = sample(line_study(), max_draws=30, out=tmp_path)
    assert short.in_doubt
    assert "reached its limit" in short.warnings[0]
    assert debjax.load(tmp_path).posterior["posterior"].sizes == {"chain": 4, "draw": 30}
    assert debjax.simulate(short, [1.0]).in_doubt
    longer = sample(line_study(), out=tmp_path)
    assert (longer.summary["resumed"], longer.in_doubt) == (True, False)


def test_a_damaged_checkpoint_starts_afresh(tmp_path):
    (tmp_path / "checkpoint.npz").write_bytes(b"PK\x03\x04 cut short")
    assert not sample(line_study(), max_draws=20, out=tmp_path).summary["resumed"]


def test_bounded_priors_come_back_when_the_data_say_nothing():
    priors = {
        "a": {"prior": "uniform", "lower": 0, "upper": 2},
        "b": normal(0, 1) | {"upper": -0.5},
        "c": lognormal(2, 0.7) | {"lower": 1.5},
        "d": {"prior": "uniform", "lower": -3, "upper": 1},
    }
    study = Study(
        Line(),
        parameters=priors | {"slope": "0 * (a + b + c + d)"},
        series=[series([1], [0.5], "y", sd=1)],
    )
    result = sample(study, ess=1000)
    a, b, c, d = draws(result, *priors)
    cut = stats.truncnorm(np.log(1.5 / 2) / 0.7, np.inf, np.log(2), 0.7)
    shares = [a / 2, stats.truncnorm(-np.inf, -0.5).cdf(b), cut.cdf(np.log(c)), (d + 3) / 4]
    assert max(stats.kstest(share, "uniform").statistic for share in shares) < 0.06
    assert "a, b, c and d are not determined by the data alone" in result.warnings[-1]


def test_separate_modes_get_their_true_weights_or_else_a_doubt():
    study = Study(
        Line(),
        parameters={"root": normal(0.3, 1), "slope": "root ^ 2"},
        series=[series([1, 1], [0.97, 1.03], "y", sd=0.05)],
    )
    result = sample(study, ess=1000)
    assert np.mean(draws(result, "root") > 0) == pytest.approx(1 / (1 + np.exp(-0.6)), abs=0.05)
    assert "2 separate modes" in result.warnings[0]
    assert not result.in_doubt
    plain = sample(study, jumps=False, max_draws=100)
    assert any("stayed in one mode" in doubt for doubt in plain.summary["doubts"])


def test_failed_solves_are_rejected_and_counted():
    # The run blows up before its end for r > 1, and the one informative point does not mind.
    study = Study(
        Explosion(),
        parameters={"r": lognormal(0.5, 0.4)},
        series=[series([0, 1], [1, 1], "1 + 0 * N", sd=1)],
    )
    for jumps in (True, False):
        result = sample(study, jumps=jumps, max_draws=150)
        assert 0.9 < draws(result, "r").max() < 1.001
        assert result.summary["failed_solves"] > 0
        assert any("The solver failed at" in warning for warning in result.warnings)


def test_precise_data_get_a_tolerance_to_match():
    times = np.linspace(1, 10, 10)
    data = series(times, np.sin(3 * times) / 3 + 1e-6 * np.cos(7 * times), "y", sd=1e-6)
    study = Study(Line(), parameters={"w": normal(3, 1), "slope": "cos(w * t)"}, series=[data])
    problem, vectors = compiled_of(study).problem, 3 + 1e-7 * np.linspace(-2, 2, 20)[:, None]
    assert not check_tolerance(problem.with_tolerance(1e-3), vectors).passed
    assert check_tolerance(
        problem.with_tolerance(loosest_tolerance(problem, vectors)), vectors
    ).passed
    assert any(
        "tighter" in doubt
        for doubt in sample(study.with_tolerance(1e-3), max_draws=20).summary["doubts"]
    )


def test_chains_that_never_move_have_not_converged():
    assert convergence(np.ones((4, 100, 1))).unconverged(1).all()


def test_sampling_asks_for_priors():
    study = Study(Line(), parameters={"slope": {}}, series=[series([1], [1], "y")])
    with pytest.raises(InputError, match=r"needs a prior for slope and sd\.y"):
        sample(study)
