"""What the results of `fit` and `sample` give to Python, and to ArviZ."""

import arviz
import numpy as np
import pytest
from scipy import stats

import debjax
from tests.helpers.simple_models import TIMES, Line, line_data, normal, series

DATA = {"a": line_data(1), "draw": line_data(2)}
DESIGN = np.tile(np.column_stack([TIMES, np.ones_like(TIMES)]), (2, 1))
VALUES = np.concatenate([*DATA.values()])


def study(slope_sd=1.0):
    """A regression on two series, in which a parameter and a series have names that ArviZ uses."""
    return debjax.Study(
        Line(),
        parameters={"chain": normal(0, slope_sd), "slope": "chain"},
        initial={"y": normal(0, 3)},
        series=[series(TIMES, values, "y", sd=0.5, name=name) for name, values in DATA.items()],
    )


def exact(slope_sd=1.0):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 0.25 + np.diag([slope_sd**-2, 1 / 9]))
    return covariance @ DESIGN.T @ VALUES / 0.25, covariance


@pytest.fixture(scope="module")
def fitted():
    return debjax.fit(study(), starts=2, progress=False)


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("posterior")
    debjax.sample(study(), ess=1000, out=folder, progress=False)
    return debjax.load(folder, model=Line()), folder / "posterior.nc"


def test_a_fit_gives_its_model_and_its_covariance(fitted):
    mean, covariance = exact()
    assert isinstance(fitted, debjax.FitResult)
    assert isinstance(fitted.model, Line)
    run = debjax.simulate(fitted.model, [0.0, 10.0], initial=fitted.initial)
    np.testing.assert_allclose(run.outputs["y"], [mean[1], mean[1] + 10 * mean[0]], rtol=1e-4)
    np.testing.assert_allclose(fitted.vector, mean, rtol=1e-4)
    np.testing.assert_allclose(fitted.covariance, covariance, rtol=1e-4)
    wanted = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert fitted.correlations.loc["chain", "initial.y"] == pytest.approx(wanted, rel=1e-4)
    assert fitted.rss == pytest.approx(np.sum((VALUES - DESIGN @ mean) ** 2), rel=1e-5)


def test_the_model_of_one_of_several_experiments_must_be_named():
    experiments = {name: {"parameters": {"slope": normal(0, 1e3)}} for name in ("up", "down")}
    measured = [
        series(TIMES, slope * TIMES, "y", sd=0.5, name=name, experiment=name)
        for name, slope in (("up", 2.0), ("down", -1.0))
    ]
    both = debjax.Study(Line(), experiments=experiments, series=measured)
    result = debjax.fit(both, starts=1, progress=False)
    assert result.model_of("down").slope == pytest.approx(-1, rel=1e-4)
    with pytest.raises(debjax.InputError, match=r'up and down. Name one, as in model_of\("up"\)'):
        _ = result.model


def test_plot_draws_the_figure_that_is_asked_for(fitted):
    (points, *_) = (line for line in fitted.plot().axes[0].lines if line.get_marker() == "o")
    np.testing.assert_array_equal(points.get_ydata(), DATA["a"])
    assert len(fitted.plot("starts").axes) == 1
    with pytest.raises(debjax.InputError, match='Did you mean "residuals"'):
        fitted.plot("residual")


def test_a_posterior_gives_a_model_for_each_draw(sampled):
    result, (mean, covariance) = sampled[0], exact()
    assert isinstance(result, debjax.PosteriorResult)
    slopes = [float(model.slope) for model in result.models(300)]
    starts = [float(initial["y"]) for initial in result.initials(300)]
    assert np.mean(slopes) == pytest.approx(mean[0], abs=0.25 * covariance[0, 0] ** 0.5)
    np.testing.assert_allclose(np.cov(slopes, starts), covariance, rtol=0.3)
    with pytest.raises(debjax.InputError, match="count must be"):
        result.models(0)


def test_arviz_takes_the_likelihood_of_several_series_whole(sampled):
    tree = arviz.from_netcdf(sampled[1])
    precision = np.linalg.inv(0.25 * np.eye(24) + DESIGN @ np.diag([1, 9]) @ DESIGN.T)
    variances = 1 / np.diag(precision)
    left_out = stats.norm.logpdf(precision @ VALUES * variances, 0, np.sqrt(variances))
    assert arviz.loo(tree).elpd == pytest.approx(left_out.sum(), abs=0.3)
    assert arviz.loo(tree, var_name="a").elpd == pytest.approx(left_out[:12].sum(), abs=0.3)

    pinned = debjax.sample(study(slope_sd=0.03), progress=False).posterior
    assert list(arviz.compare({"pinned": pinned, "free": tree}).index) == ["free", "pinned"]
    # The data swamp a wide prior, and conflict with a narrow one.
    assert arviz.psense_summary(tree).loc["chain.value", "prior"] < 0.05
    assert arviz.psense_summary(pinned).loc["chain.value", "prior"] > 0.5


def test_names_that_arviz_uses_for_dimensions_do_not_vanish(sampled):
    tree, (mean, covariance) = arviz.from_netcdf(sampled[1]), exact()
    found = arviz.summary(tree, round_to="none").loc["chain.value", "mean"]
    assert float(found) == pytest.approx(mean[0], abs=0.15 * covariance[0, 0] ** 0.5)
    np.testing.assert_array_equal(tree["observed_data"]["draw.value"], DATA["draw"])
    assert "traces" in sampled[0].figures()


def test_the_depth_of_each_tree_is_recorded(sampled):
    statistics = arviz.from_netcdf(sampled[1])["sample_stats"]
    depth, steps = statistics["tree_depth"], statistics["n_steps"]
    assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all()
