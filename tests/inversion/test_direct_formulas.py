"""The classical inverse formulas, on distributions that are known in closed form."""

import numpy as np
import pytest
from scipy import integrate, interpolate, optimize

import debjax
from debjax import Histogram
from tests.helpers.dividing_cells import Cells, binned, sigmoid, tyson_diekmann

EDGES = np.linspace(0.3, 1, 1401)
LAWS = {"exponential": (lambda x: x, np.log), "linear": (lambda x: 1 + 0 * x, lambda x: x)}


def undivided(law, x):
    x = np.clip(x, 0.6, 1)
    if law == "exponential":
        return np.exp(100 * (x - 0.6)) * (0.6 / x) ** 36 * ((1 - x) / 0.4) ** 16
    return np.exp(100 * (0.4 * (x - 0.6) + (x - 0.6) ** 2 / 2)) * ((1 - x) / 0.4) ** 16


def exact(law, lineage=False):
    """The doubling rate and the three distributions, by Metz and Diekmann's formulas."""
    (V, G), y = LAWS[law], np.linspace(0.6, 1, 40_001)

    def mothers(y, k):
        return tyson_diekmann(y) / V(y) * undivided(law, y) * np.exp(-k * (G(y) - G(y / 2)))

    k = (
        0
        if lineage
        else optimize.brentq(
            lambda k: 2 * integrate.simpson(mothers(y, k), x=y) - 1, 0, 3, xtol=1e-14
        )
    )
    discounted = interpolate.CubicSpline(y, mothers(y, k)).antiderivative()

    def stable(x):
        arrived = discounted(np.clip(2 * x, 0.6, 1))
        return arrived * undivided(law, x) * np.exp(-k * G(x)) / V(x)

    def dividing(x):
        return tyson_diekmann(x) * stable(np.minimum(x, 1)) * (x < 1)

    rate = k or np.log(2) / integrate.simpson(mothers(y, 0) * (G(y) - G(y / 2)), x=y)
    return rate, *(
        Histogram.of_density(f, EDGES) for f in (stable, lambda x: dividing(2 * x), dividing)
    )


def test_the_exact_distributions_are_the_published_ones():
    k, stable, *_ = exact("linear")
    assert k == pytest.approx(1.7940640, abs=1e-7)
    assert stable.moments() == pytest.approx((0.5573937, 0.1171809), abs=2e-7)
    assert exact("exponential")[1].moments() == pytest.approx((0.5239304, 0.1121438), abs=2e-7)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("sampling", ["population", "lineage"])
def test_exact_distributions_give_back_their_rates(law, sampling):
    k, stable, newborn, dividing = exact(law, sampling == "lineage")
    x, V, options = stable.centres, LAWS[law][0], {"sampling": sampling, "degree": 5}
    growth = debjax.collins_richmond(stable, newborn, dividing, k, **options)
    shown = ~np.isnan(growth)
    assert x[shown].min() < 0.32 < 0.88 < x[shown].max() < 0.95
    inner = (x > 0.33) & (x < 0.87)
    np.testing.assert_allclose(growth[inner], V(x[inner]), rtol=1e-6)
    for flank in ("upper", "lower"):
        division = debjax.direct_division_rate(stable, V, flank=flank, **options)
        inner = (x > 0.62) & (x < 0.87)
        np.testing.assert_allclose(division[inner], tyson_diekmann(x[inner]), rtol=1e-6)
        assert np.abs(division[(x > 0.33) & (x < 0.59)]).max() < 1e-5


@pytest.mark.parametrize("k", [0.0, pytest.param(1.0, marks=pytest.mark.long)])
def test_unequal_daughters_whose_sizes_overlap_their_mothers(k):
    cells = Cells(sigmoid, fraction=0.4)
    snapshot = binned(cells.sizes(np.random.default_rng(0), 1_000_000, k)[0], 50, (0.15, 2.15))
    sampling = "population" if k else "lineage"
    found = debjax.direct_division_rate(
        snapshot, lambda x: x, sampling=sampling, daughter_fraction=0.4
    )
    inner = (snapshot.centres > 0.45) & (snapshot.centres < 0.92)
    np.testing.assert_allclose(found[inner], sigmoid(snapshot.centres[inner]), atol=0.45)


def test_bins_of_few_cells_are_masked():
    snapshot = binned(Cells(tyson_diekmann).sizes(np.random.default_rng(0), 5000, 1.0)[0])
    found = debjax.direct_division_rate(snapshot, lambda x: x)
    np.testing.assert_array_equal(np.isnan(found), snapshot.counts < 20)
