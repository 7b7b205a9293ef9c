"""The adder, against closed forms and against cells simulated one by one."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import debjax
from debjax import Histogram, InputError
from debjax.inversion.derived import added_sizes, derived_quantities, generation_times
from tests.helpers.dividing_cells import binned
from tests.helpers.grid_checks import order
from tests.helpers.varied_cells import VariedCells
from tests.inversion.test_inversion import EXPONENTIAL, FLAGS, invert, laid_out, save

LONG = pytest.mark.long
# The size added is Weibull with a shape of 4 and a scale of 1.
WEIBULL = {"control": "adder", "division": "4 * added^3"}
ADDED = stats.weibull_min(4)
# It only lays out the grid.
ROUGHLY = Histogram.of_density(stats.lognorm(0.3, scale=1.3).pdf, np.linspace(0.2, 4, 60))


def implied(source=ROUGHLY, cells=144, **keys):
    inversion, start = laid_out(source, cells, **keys)
    return inversion, derived_quantities(inversion, 1.0, start[None])


@pytest.mark.parametrize(("sampling", "q"), [("lineage", 0.4), ("population", 0.5)])
def test_the_moments_against_their_closed_forms(sampling, q):
    # A size at division is the sum of q^n times what the nth ancestor added.
    inversion, found = implied(**WEIBULL, **EXPONENTIAL, sampling=sampling, daughter_fraction=q)
    assert found.division_mean[0] == pytest.approx(ADDED.mean() / (1 - q), rel=5e-4)
    assert found.division_sd[0] == pytest.approx(ADDED.std() / np.sqrt(1 - q**2), rel=3e-3)
    added = added_sizes(inversion, found)
    assert (added.mean[0], added.sd[0]) == pytest.approx((ADDED.mean(), ADDED.std()), rel=2e-3)
    np.testing.assert_allclose(added.density[0], ADDED.pdf(added.sizes), atol=5e-3)
    assert generation_times(inversion, found).mean[0] == pytest.approx(-np.log(q), rel=1e-3)
    assert found.doubling_rate[0] == pytest.approx(np.log(2) / -np.log(q), rel=1e-3)


def test_with_linear_growth_an_adder_is_a_timer_and_obeys_euler_and_lotka():
    inversion, found = implied(**WEIBULL, growth="linear", rate=1.0)
    k = found.doubling_rate[0]
    assert 2 * ADDED.expect(lambda age: np.exp(-k * age)) == pytest.approx(1, abs=5e-4)
    times = generation_times(inversion, found)
    np.testing.assert_allclose(times.density[0], ADDED.pdf(times.times), atol=0.01)


@LONG
def test_its_order():
    keys = WEIBULL | EXPONENTIAL | {"sampling": "lineage"}
    sds = [implied(cells=cells, **keys)[1].division_sd[0] for cells in (40, 80, 160)]
    assert order([sd - ADDED.std() / np.sqrt(0.75) for sd in sds]) > 1.7


@pytest.mark.parametrize("sampling", [pytest.param("lineage", marks=LONG), "population"])
def test_three_histograms_against_simulated_cells(sampling):
    traits = {"fraction": 0.42, "sd": 0.04, "blur": 0.03, "sampling": sampling}
    # At this cv the amount added is gamma with a shape of 2, whose hazard is a ratio.
    kept = 0.42 if sampling == "lineage" else 0.5
    cells = VariedCells(1, (1 - kept) / np.sqrt(2 - 2 * kept**2), lambda x: 0.3 + 0.5 * x, **traits)
    rng = np.random.default_rng(0)
    sizes, k = cells.measure(rng, 200_000, pool=200_000)
    snapshot, newborn, dividing = histograms = [binned(x, 150, (0.04, 5)) for x in sizes.values()]
    keys = {"control": "adder", "division": "added / (s * (s + added))", "blur": 0.03}
    keys |= {"parameters": {"s": cells.gamma[1]}, "growth": "0.3 + 0.5 * size"}
    keys |= {"sampling": sampling, "daughter_fraction": 0.42, "daughter_sd": 0.04}
    inversion, found = implied(snapshot, newborn=newborn, dividing=dividing, **keys)
    for shares, histogram in zip(found.shares, histograms, strict=True):
        assert np.abs(np.cumsum(shares[0] - histogram.counts / histogram.total)).max() < 5e-3
    assert found.doubling_rate[0] == pytest.approx(k, rel=4e-3)
    spans, times = cells.cycles(rng, 100_000)[2], generation_times(inversion, found)
    assert (times.mean[0], times.sd[0]) == pytest.approx((spans.mean(), spans.std()), rel=0.01)


def test_the_gradient_through_the_generations():
    inversion, start = laid_out(ROUGHLY, 48, dividing=ROUGHLY, rate=1.0, control="adder")
    start = start + 0.1 * np.cos(np.arange(len(start)))
    both = jax.jit(jax.value_and_grad(lambda z: inversion.log_density(z)))
    expected = [(both(start + d)[0] - both(start - d)[0]) / 2e-4 for d in 1e-4 * np.eye(len(start))]
    np.testing.assert_allclose(both(start)[1], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"control": "timer"}, '"sizer" or "adder"'),
        ({"control": "adder", "division": "size^2"}, 'reads "added"'),
        ({"division": "added^2"}, "only an adder has"),
        ({"control": "adder", "growth": "rate * added"}, "growth law cannot read"),
        ({"control": "adder", "division": "added - 0.5"}, "division must be 0 or more"),
    ],
)
def test_a_misplaced_formula_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        invert(ROUGHLY, **EXPONENTIAL | keys)


@pytest.mark.parametrize(
    ("sampling", "form"),
    [pytest.param("population", "smooth", marks=LONG), ("lineage", "lognormal")],
)
def test_the_command_recovers_what_is_added(cli, sampling, form):
    cells, rng = VariedCells(cv=0.1, sampling=sampling), np.random.default_rng(0)
    file = save(binned(cells.measure(rng, 20_000)[0]["snapshot"]), "sizes.csv")
    flags = ["--control", "adder", "--sampling", sampling, "--division", form]
    run = cli("invert", file, *FLAGS, *flags, "--json")
    assert run.status == 0
    born, divided, times, _ = cells.cycles(rng, 100_000)
    truths = {"added_size": divided - born, "division_size": divided, "generation_time": times}
    for name, truth in truths.items():
        assert run.json[name]["mean"] == pytest.approx(truth.mean(), rel=0.005)
        assert run.json[name]["sd"] == pytest.approx(truth.std(), rel=0.06)
    # A sizer forgets its size at birth at once, so its generation times vary more.
    assert run.json["assumptions"]["control"]["generation_sd"][1] == pytest.approx(0.41, abs=0.05)
    assert ("division" in run.json["assumptions"]) == (form != "smooth")
    result = debjax.load(run.json["folder"])
    assert "distribution of the size added" in result.html()
    assert 'control = "adder"' in Path(run.json["folder"], "study.toml").read_text()
