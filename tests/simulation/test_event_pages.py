"""The studies on the manual's pages about events and transfers do what those pages say."""

import re

import jax
import numpy as np
import pytest

import debjax
from tests.helpers.paths import ROOT


def blocks(page, language):
    text = (ROOT / "docs/how-to" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.fixture
def study(tmp_path):
    def write(text):
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    return write


def logistic(start, t):
    return 10 / (1 + (10 / start - 1) * np.exp(-0.2 * t))


def hours_to_grow(start, end):
    return np.log((10 / start - 1) / (10 / end - 1)) / 0.2


def test_a_periodic_harvest_with_an_event_added_from_python(study):
    added = debjax.Event({"X": "X + a"}, time=[18, 12], values={"a": [2, 1]})
    run = debjax.simulate(study(blocks("events.md", "toml")[0]), [12, 24], events=[added])
    first = logistic(1, 12) / 2 + 1
    second = logistic(logistic(first, 6) + 2, 6) / 2
    np.testing.assert_allclose(run.outputs["X"], [first, second], rtol=1e-6)


@pytest.mark.long
def test_a_harvest_at_a_threshold(study):
    outputs = debjax.simulate(study(blocks("events.md", "toml")[1]), [40]).outputs
    first, interval = hours_to_grow(1, 8), hours_to_grow(2, 8)
    found = [outputs[f"harvest_{name}"][0] for name in ("count", "first", "time", "interval")]
    np.testing.assert_allclose(found, [2, first, first + interval, interval], rtol=1e-6)
    np.testing.assert_allclose(outputs["crop"], [12], rtol=1e-6)


@pytest.mark.long
def test_a_growth_rate_is_estimated_from_the_time_of_an_event(study, tmp_path):
    whole, _, observed, _ = blocks("events.md", "toml")
    hours = hours_to_grow(1, 5)
    rows = "".join(f"48,{hours + miss}\n" for miss in (-0.5, 0, 0.5))  # synthetic
    (tmp_path / "flasks.csv").write_text("last_checked_h,cloudy_at_h\n" + rows)
    text = whole.partition("[[events]]")[0].replace("mu = 0.2", "mu = { start = 0.3, lower = 0 }")
    found = debjax.fit(study(text + observed)).summary["parameters"]["mu"]
    assert found["estimate"] == pytest.approx(0.2, rel=1e-4)


@pytest.mark.long
def test_the_time_and_share_of_a_spill_are_estimated_with_the_right_gradient(study, tmp_path):
    whole, *_, spill = blocks("events.md", "toml")
    hours = np.array([5.0, 10, 15, 25, 30, 35])
    spilt = np.where(hours < 18, logistic(1, hours), logistic(0.4 * logistic(1, 18), hours - 18))
    (tmp_path / "x.csv").write_text("h,x\n" + "".join(map("{},{}\n".format, hours, spilt)))
    series = '[[series]]\nfile = "x.csv"\ntime = "h"\nvalue = "x"\nobserves = "X"\nsd = 0.1\n'
    estimates, event = spill.split("\n\n")
    text = whole.partition("[[events]]")[0].replace("[parameters]", estimates) + event + series
    opened = debjax.Study.from_file(study(text))

    def exact(when, lost):
        late = logistic((1 - lost) * logistic(1, when), hours - when)
        return -0.5 * np.sum(
            ((np.where(hours < when, logistic(1, hours), late) - spilt) / 0.1) ** 2
        )

    gradient = jax.grad(lambda named: opened.log_likelihood(opened.to_vector(named)))
    found = gradient({"t_spill": 20.0, "lost": 0.3})
    steps = {"t_spill": np.array([1e-5, 0]), "lost": np.array([0, 1e-5])}
    for name, step in steps.items():
        wanted = (exact(*np.add([20, 0.3], step)) - exact(*np.subtract([20, 0.3], step))) / 2e-5
        assert float(found[name]) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.long
def test_a_serial_transfer_and_a_logbook(study, tmp_path):
    serial, _, logged, *_ = blocks("transfers.md", "toml")
    run = debjax.simulate(study(serial), [23.999, 24, 120])
    np.testing.assert_allclose(run.outputs["x1"], [40, 0.4, 0.4], rtol=1e-4)
    (tmp_path / "log.csv").write_text(blocks("transfers.md", "text")[0])
    run = debjax.simulate(study(logged), [23.5, 49, 118])
    np.testing.assert_allclose(run.outputs["x1"], [0.8, 0.4, 1.6], rtol=1e-4)


@pytest.mark.long
def test_a_semi_continuous_culture(study):
    outputs = debjax.simulate(study(blocks("transfers.md", "toml")[1]), [120 - 1e-7, 120]).outputs
    before, after = np.array([outputs[name] for name in ("x0", "x1", "q1")]).T
    np.testing.assert_allclose(after, before * [0.7, 0.7, 1] + [0.3 * 50, 0, 0], rtol=1e-6)


@pytest.mark.long
def test_a_turbidostat_measures_the_growth_rate(study):
    outputs = debjax.simulate(study(blocks("transfers.md", "toml")[3]), [30]).outputs
    defaults = {k: float(p.value) for k, p in debjax.model("monod").parameters().items()}
    rate = defaults["mu_m1"] * outputs["x0"] / (defaults["k1"] + outputs["x0"])
    np.testing.assert_allclose(-np.log(0.9) / outputs["pump_interval"], rate, rtol=1e-4)


@pytest.mark.long
def test_the_share_can_be_estimated_or_set(study):
    serial, *_, estimated = blocks("transfers.md", "toml")
    path = study(serial.partition("[[transfers]]")[0] + estimated)
    assert list(debjax.Study.from_file(path).names) == ["transfer.1.keep"]
    run = debjax.simulate(path, [24], parameters={"transfer.1.keep": 0.001})
    np.testing.assert_allclose(run.outputs["x1"], [0.04], rtol=1e-4)
