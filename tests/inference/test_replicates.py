"""Groups, pooling and the checks of priors, against the closed forms of linear models."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import debjax
from tests.helpers.simple_models import TIMES, Line, line_data, normal, series

SLOPES = {"A": 0.5, "B": 0.9, "C": 1.0, "jar 4": 1.4, "E": 1.1}
SD = 2.0


def vessels():
    rng = np.random.default_rng(0)
    rows = [(k, t, x * t + rng.normal(0, SD), x) for k, x in SLOPES.items() for t in TIMES]
    return pd.DataFrame(rows, columns=["vessel", "t", "y", "set"])


def grouped(slope, table=None, **keys):
    table = vessels() if table is None else table
    one = {"data": table, "time": "t", "value": "y", "observes": "y", "group": "vessel", "sd": SD}
    return debjax.Study(Line(), parameters={"slope": slope}, series=[one | keys])


ERROR = SD / np.linalg.norm(TIMES)
OWN = np.array(
    [rows["y"] @ TIMES / (TIMES @ TIMES) for _, rows in vessels().groupby("vessel", sort=False)]
)


def test_groups_become_experiments_that_share_their_noise():
    study = grouped({"start": 1, "pooling": "separate"}, sd={})
    assert study.names == [*(f"{k.replace(' ', '_')}.slope" for k in SLOPES), "sd_y"]
    assert grouped({"start": 1, "pooling": "shared"}).names == ["slope"]
    assert study.with_values({"A.slope": 0.5}).names[0] == "B.slope"
    assert study.with_values({"slope": 0.5}).names == ["sd_y"]


def test_a_schedule_may_have_groups_too():
    table = vessels()
    study = grouped({"data": table, "time": "t", "steps": "set", "group": "vessel"}, table)
    expected = stats.norm.logpdf(table["y"], table["set"] * table["t"], SD).sum()
    assert float(study.log_density(study.start)) == pytest.approx(expected)


def test_a_fit_shrinks_each_vessel_as_a_mixed_model_does(tmp_path):
    fit = debjax.fit(grouped({"start": 1, "pooling": "partial"}), starts=1, out=tmp_path)
    between = float(fit.summary["fixed"]["between.slope"])
    assert between == pytest.approx(np.sqrt(OWN.var(ddof=1) - ERROR**2), rel=0.08)
    shrunk = OWN.mean() + (OWN - OWN.mean()) * between**2 / (between**2 + ERROR**2)
    np.testing.assert_allclose(fit.estimates["estimate"], [OWN.mean(), *shrunk], rtol=1e-3)
    again = debjax.simulate(debjax.load(tmp_path, Line()), [1.0], experiment="jar_4")
    assert again.outputs["y"][0] == pytest.approx(shrunk[3], rel=1e-3)


def test_the_posterior_of_the_spread_is_the_exact_one():
    between = {"prior": "lognormal", "median": 0.2, "sigma": 1}
    result = debjax.sample(grouped(normal(1, 2) | {"between": between}), ess=1000, progress=False)
    logs = np.linspace(-6, 3, 400)
    laws = (4 + np.eye(5) * (ERROR**2 + np.exp(2 * x)) for x in logs)
    weights = np.array([stats.multivariate_normal(np.ones(5), law).pdf(OWN) for law in laws])
    weights *= stats.norm.pdf(logs, np.log(0.2))
    mean = np.average(logs, weights=weights)
    drawn = np.log(result.posterior["posterior"]["between.slope"].values)
    assert not result.in_doubt
    assert drawn.mean() == pytest.approx(mean, abs=0.05)
    assert drawn.std() == pytest.approx(
        np.average((logs - mean) ** 2, weights=weights) ** 0.5, rel=0.1
    )


def test_a_pooled_point_and_its_volume_agree_with_the_map():
    import jax

    from debjax.inference.parameters.transforms import CentredBijector
    from debjax.study.study import compiled_of

    box = CentredBijector.of(
        compiled_of(grouped(normal(1, 2) | {"pooling": "partial"})).problem.free_parameters
    )
    points = np.random.default_rng(0).normal(size=(2, 7))
    np.testing.assert_allclose(box.inverse(box.forward(points), 0.0), points, atol=1e-12)
    exact = [np.linalg.slogdet(jax.jacfwd(box.forward)(point))[1] for point in points]
    assert np.diff([box.log_det_jacobian(point) for point in points]) == pytest.approx(
        np.diff(exact)
    )


@pytest.mark.parametrize(
    ("slope", "keys", "words"),
    [
        ({"start": 1, "pooling": "partly"}, {}, 'Did you mean "partial"'),
        ({"start": 1, "pooling": "separate", "between": 1}, {}, "between is for"),
        ({"start": 1, "between": -1}, {}, "it must be"),
        ({"start": 1, "pooling": "partial"}, {"where": {"vessel": "A"}}, "two or more experiments"),
        (1, {"group": "vesel"}, 'Did you mean "vessel"'),
        (1, {"experiment": "A"}, "group names the experiments"),
        (1, {"data": vessels().replace({"vessel": {"A": "jar,4"}})}, "cannot be told from"),
        (1, {"data": vessels().replace({"vessel": {"A": ""}})}, "belongs to no group"),
    ],
)
def test_bad_pools_and_groups_are_refused(slope, keys, words):
    with pytest.raises(debjax.InputError, match=words):
        grouped(slope, **keys)


def regression(prior):
    one = series(TIMES, line_data() - 2, "y", sd=0.5)
    return debjax.Study(Line(), parameters={"slope": "2 * half", "half": prior}, series=[one])


def test_reliance_is_the_priors_share_of_the_precision_and_a_conflict_is_named():
    fit = debjax.fit(regression(normal(-0.2, 0.01)), starts=1, progress=False)
    share = 0.01**-2 / (0.01**-2 + 4 * TIMES @ TIMES / 0.5**2)
    assert fit.summary["prior_reliance"]["slope"] == {
        "share": pytest.approx(share, rel=1e-3),
        "prior": "half",
    }
    assert "half and slope (that of half)" in fit.summary["verdict"][-1]
    assert any("pull half far below" in warning for warning in fit.warnings)


def test_check_shows_what_the_priors_predict(tmp_path):
    result = debjax.check(regression(normal(1, 0.1)), out=tmp_path)
    last = result.tables["prior_predictive"].iloc[-1]
    expected = stats.norm(20, np.hypot(2, 0.5)).ppf([0.025, 0.975])
    np.testing.assert_allclose(last[["lower", "upper"]].astype(float), expected, rtol=0.05)
    assert "outside the 95% band that the priors predict" in result.warnings[0]
    assert "What the priors predict" in (tmp_path / "report.html").read_text()
