"""Fed-batch, against its mass balance and the closed form of an exponential feed."""

import jax
import numpy as np
import pytest

import debjax
from tests.helpers.simple_models import lognormal, series

MU_M, YIELD, K, FEED = 0.5, 0.4, 8.0, 500.0
TIMES = np.linspace(0, 30, 7)
# An exponential feed holds the growth rate at MU, if the culture starts in balance with it.
MU, X_0, V_0, V_FULL = 0.1, 50.0, 1.5, 4.0
RESIDUAL = K * MU / (MU_M - MU)
F_0 = MU * X_0 * V_0 / (YIELD * (FEED - RESIDUAL))
FULL_AT = np.log(1 + MU * (V_FULL - V_0) / F_0) / MU
MONOD = debjax.model("monod", levels=1, vessel="fed-batch")


def free_and_bound(start, t, F, F_out, V=1.0):
    """Return the substrate, free or in cells, per volume under constant flows."""
    return FEED + (start - FEED) * (1 + (F - F_out) * t / V) ** (-F / (F - F_out))


def exponential_feed(parameters=(), **keys):
    feed = {"F": f"where(V < V_full, {F_0} * exp({MU} * t), 0)", "V_full": V_FULL, "x_r": FEED}
    start = {"x0": RESIDUAL, "x1": X_0, "V": V_0}
    return debjax.Study(MONOD, parameters=feed | dict(parameters), initial=start, **keys)


def test_an_exponential_feed_holds_the_growth_rate_until_the_vessel_is_full():
    times = np.array([5, 10, FULL_AT - 0.1, FULL_AT + 20])
    found = debjax.simulate(exponential_feed(), times).outputs
    fed = times[:-1]
    np.testing.assert_allclose(found["mu1"][:-1], MU, rtol=1e-5)
    np.testing.assert_allclose(found["total_x1"][:-1], X_0 * V_0 * np.exp(MU * fed), rtol=1e-6)
    volume = V_0 + F_0 / MU * np.expm1(MU * fed)
    np.testing.assert_allclose(found["V"], [*volume, V_FULL], rtol=1e-6)
    np.testing.assert_allclose(found["D"], [*(F_0 * np.exp(MU * fed) / volume), 0], rtol=1e-6)
    eaten = RESIDUAL * V_0 + FEED * (V_FULL - V_0)
    assert found["total_x1"][-1] == pytest.approx(X_0 * V_0 + YIELD * eaten, rel=1e-6)


def test_the_vessel_adds_its_names_and_no_break_even_food():
    chain = debjax.model("competition", vessel="fed-batch", response="substitutable")
    assert [*chain.parameters()][:4] == ["F", "x_r", "F_out", "x_r_b"]
    assert chain.medium().keys() == {"x0", "x0_b", "x1", "x2"}
    y = {"x0": 1.0, "x0_b": 3.0, "x1": 0.0, "x2": 0.0, "V": 4.0}
    assert chain.outputs(0.0, y)["total_x0_b"].value == 12
    assert chain.rates(0.0, y)["x0_b"] == pytest.approx(0.01 / 4 * (100 - 3))
    assert "R_star1" not in debjax.model("competition", vessel="fed-batch").derived()


@pytest.mark.long
def test_the_mass_balance_and_its_gradient_with_a_withdrawal():
    def balance(flows):
        given = {"F": flows[0], "F_out": flows[1], "x_r": FEED}
        found = debjax.simulate(MONOD, TIMES, parameters=given).outputs
        return found["x0"] + found["x1"] / YIELD

    def exact(flows):
        return free_and_bound(20 + 10 / YIELD, TIMES, *flows)

    flows = np.array([0.05, 0.02])
    np.testing.assert_allclose(balance(flows), exact(flows), rtol=1e-6)
    ours, theirs = (jax.grad(lambda x, f=f: f(x).sum())(flows) for f in (balance, exact))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.long
def test_a_constant_feed_approaches_the_quasi_steady_state():
    found = debjax.simulate(MONOD, [400], parameters={"F": 0.05, "x_r": FEED}).outputs
    assert found["mu1"][0] == pytest.approx(0.05 / 21, rel=0.06)
    assert found["x1"][0] == pytest.approx(YIELD * free_and_bound(45, 400, 0.05, 0), rel=1e-3)


@pytest.mark.long
def test_a_scheduled_feed_on_a_grid_keeps_the_mass_balance():
    chain = debjax.Chain([debjax.DividingCells(cells=64)], debjax.FedBatch(x_r=FEED))
    feed = debjax.Steps([(0, 0.0), (2, 0.01)])
    found = debjax.simulate(chain, [0, 2, 8], parameters={"F": feed}, initial={"x0": 1}).outputs
    amount = np.asarray(found["total_x0"] + 2 * found["total_x1"])
    np.testing.assert_allclose(amount - amount[0], [0, 0, 6 * 0.01 * FEED], rtol=1e-3, atol=1e-4)
    assert found["x1"][2] > 2 * found["x1"][0]


@pytest.mark.long
def test_a_vessel_that_runs_dry_fails():
    for feed in (0.0, 0.01):
        run = debjax.simulate(MONOD, [5, 30], parameters={"F": feed, "F_out": 0.1})
        assert run.status != debjax.Status.OK


@pytest.mark.long
@pytest.mark.parametrize("kinetics", ["debf", "deb-structured", "dividing-cells"])
def test_samples_lower_the_volume_and_a_bolus_dilutes(kinetics):
    chain = debjax.model("chain", kinetics=[kinetics], vessel="fed-batch", cohorts=4, cells=32)
    events = [
        debjax.Event({"V": "V - 0.1"}, time=[1, 2]),
        debjax.Event({"V": "V + 0.2"}, time=3),
        debjax.Transfer("1 - 0.2 / V", time=3),
    ]
    keys = {"times": [0.5, 2.5, 3], "parameters": {"F": 0.0, "x_r": FEED}}
    found = debjax.simulate(chain, events=events, **keys).outputs
    closed = debjax.simulate(chain, **keys).outputs
    np.testing.assert_allclose(found["V"], [1, 0.8, 1], rtol=1e-6)
    np.testing.assert_allclose(found["x1"], closed["x1"] * np.array([1, 1, 0.8]), rtol=1e-3)
    np.testing.assert_allclose(found["total_x0"][2], 0.8 * closed["x0"][2] + 0.2 * FEED, rtol=1e-4)


@pytest.mark.long
def test_fit_sample_sweep_and_design_take_a_sampled_fed_batch():
    times = np.arange(1.0, 30)
    # Each sample makes room, so the feed of a full vessel starts again.
    samples = [{"every": 4, "set": {"V": "V - 0.02"}}]
    truth = debjax.simulate(exponential_feed(events=samples), times).outputs
    rng = np.random.default_rng(3)
    measured = [
        series(times, truth[name] * rng.lognormal(0, 0.01, 29), name, noise="lognormal", sd=0.01)
        for name in ("total_x1", "V")
    ]
    true = {"y_m1": YIELD, "V_full": V_FULL}
    priors = {k: lognormal(0.9 * v, 0.2) for k, v in true.items()}
    study = exponential_feed(priors, events=samples, series=measured)
    fit = debjax.fit(study, starts=2, progress=False)
    posterior = debjax.sample(study, progress=False)
    for name, value in true.items():
        assert fit.estimates.loc[name, "estimate"] == pytest.approx(value, rel=0.015)
        assert posterior.estimates.loc[name, "mean"] == pytest.approx(value, rel=0.015)
    swept = debjax.sweep(fit, [30], vary={"V_full": [2, 3]}, outputs=["V"], progress=False)
    np.testing.assert_allclose(np.ravel(swept.runs["V"]), [2, 3], rtol=1e-5)
    plan = debjax.design(
        fit,
        ["y_m1"],
        vary={"x_r": (100, 900)},
        steps=1,
        times=times,
        samples=4,
        draws=2,
        progress=False,
    )
    assert plan.summary["gains"]["y_m1"]["designed"] < 1
