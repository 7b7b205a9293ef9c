"""The cycles that a culture repeats under transfers, against closed forms and SciPy."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar

import debjax
from debjax import InputError

MONOD = {"S": "-mu * X / Y", "X": "mu * X"}
GROWTH = {"mu_m": 0.5, "K": 2, "Y": 0.4, "mu": "mu_m * S / (K + S)"}
FRESH = 0.5 * 20 / 22  # the growth rate in fresh medium


def study_of(folder, equations, parameters, initial, routine):
    """Write a study of equations. `routine` is its events, as TOML."""
    tables = {"equations": equations, "parameters": parameters, "initial": initial}
    lines = ['[model]\nname = "equations"\n[units]\nt = "h"']
    for heading, table in tables.items():
        lines += [f"[{heading}]", *(f"{name} = {value!r}" for name, value in table.items())]
    path = folder / "study.toml"
    path.write_text("\n".join([*lines, routine]))
    return path


def transfers(keep=0.01, timing="every = 24", medium="S = 20, X = 0"):
    return f"[[transfers]]\n{timing}\nkeep = {keep}\nmedium = {{ {medium} }}\n"


def monod(folder, routine=None, **changes):
    return study_of(folder, MONOD, GROWTH | changes, {"S": 20, "X": 0.1}, routine or transfers())


def codes(result):
    return [finding["code"] for finding in result.summary["findings"]]


def time_to_grow(first, last):
    """Monod's time between two densities, on the line X + 0.4 S = 8."""
    return ((1 + 0.1) * np.log(last / first) + 0.1 * np.log((8 - first) / (8 - last))) / 0.5


@pytest.fixture(scope="module")
def daily(tmp_path_factory):
    folder = tmp_path_factory.mktemp("daily")
    return debjax.steady(monod(folder), out=folder / "result"), folder


def test_a_culture_that_exhausts_its_medium_has_monods_cycle(daily):
    result, _ = daily
    assert result.regime == "periodic: X" and not result.warnings and result.equilibria.empty
    empty, alive = result.summary["cycles"]
    assert (empty["stable"], empty["reached"], alive["stable"], alive["reached"]) == (0, 0, 1, 1)
    np.testing.assert_allclose([alive["after"][k] for k in "SX"], [19.8, 0.08], rtol=1e-8)
    np.testing.assert_allclose([alive["before"][k] for k in "SX"], [0, 8], 1e-8, 1e-12)
    # A change of the total X + Y S is diluted, and nothing else is remembered.
    np.testing.assert_allclose(alive["multipliers"], [[0.01, 0], [0, 0]], atol=1e-8)
    shortfall = quad(lambda X: (8 - X + 0.8) / (0.5 * X), 0.08, 8)[0]
    np.testing.assert_allclose(alive["mean"]["X"], 8 - shortfall / 24, rtol=1e-7)
    course = result.cycles.query("cycle == 2 and 0 < t < 10")
    np.testing.assert_allclose(time_to_grow(0.08, course["X"]), course["t"], rtol=1e-6)


def test_washout_is_where_growth_in_fresh_medium_just_makes_up_for_dilution(daily):
    result, _ = daily
    limits = result.washout.loc["X"]
    expected = [0.01 * np.exp(24 * FRESH), np.exp(-24 * FRESH), np.log(100) / FRESH]
    np.testing.assert_allclose(limits[["multiplier", "keep", "every"]], expected, rtol=1e-7)
    assert limits[["established_keep", "established_every"]].isna().all()
    verdict = " ".join(result.summary["verdict"])
    assert "1 in 54,700" in verdict and "less than 10.13 h apart" in verdict


def test_the_limits_of_washout_get_intervals_from_a_posterior_and_from_a_fit(tmp_path):
    (tmp_path / "data.csv").write_text("t,X\n1,1\n")
    series = '[[series]]\nfile = "data.csv"\ntime = "t"\nvalue = "X"\nobserves = "X"\nsd = 1\n'
    study = debjax.Study.from_file(monod(tmp_path, transfers() + series)).with_values(
        {"mu_m": {"prior": "lognormal", "median": 0.5, "sigma": 0.1}}
    )

    def least_period(command, arrays):
        summary = {"warnings": [], "doubts": [], "command": command}
        result = debjax.steady(debjax.Result(summary, {}, arrays, {}, lambda: study))
        return result.summary["washout"]["X"]["intervals"]["every"]

    # The least period is in inverse proportion to mu_m.
    central = np.log(100) / FRESH
    draws = xr.Dataset({"mu_m": (("chain", "draw"), [[0.4, 0.5, 0.625]])})
    posterior = {"posterior": xr.DataTree.from_dict({"posterior": draws})}
    np.testing.assert_allclose(
        least_period("sample", posterior), [0.8 * central, 1.25 * central], 1e-6
    )
    fit = xr.Dataset(
        {"estimate": ("parameter", [0.5]), "covariance": (("parameter", "other"), [[0.1**2]])},
        {"parameter": ["mu_m"], "other": ["mu_m"]},
    )
    expected = central * np.exp([-0.1959964, 0.1959964])
    np.testing.assert_allclose(least_period("fit", {"fit": xr.DataTree(fit)}), expected, 1e-4)


def test_the_cycles_are_stored_and_reported(daily):
    result, folder = daily
    loaded = debjax.load(folder / "result")
    assert loaded.repeats.equals(result.repeats) and loaded.washout.equals(result.washout)
    assert loaded.repeats["X.before"].round(6).tolist() == [0, 8]
    page = (folder / "result" / "report.html").read_text()
    assert "can be invaded by X" in page and "Each state over one cycle" in page


@pytest.mark.long
def test_a_culture_near_washout_and_beyond_it(tmp_path):
    path = monod(tmp_path, transfers(timing="every = 10.2"))
    alive = debjax.steady(path).summary["cycles"][-1]
    last = brentq(lambda X: time_to_grow(0.01 * X, X) - 10.2, 1e-6, 8 - 1e-9)
    assert alive["reached"] and alive["stable"]
    np.testing.assert_allclose(alive["before"]["X"], last, rtol=1e-6)

    lost = debjax.steady(path, parameters={"transfer.1.every": 10})
    assert lost.regime == "washout" and lost.repeats["reached"].tolist() == [True]
    assert "more than 10.13 h apart" in lost.summary["verdict"][-1]


@pytest.mark.long
def test_growth_that_would_overflow_still_invades(tmp_path):
    result = debjax.steady(monod(tmp_path, transfers(timing="every = 2000")))
    assert result.regime == "periodic: X"
    np.testing.assert_allclose(result.repeats["X.before"], [0, 8], rtol=1e-7)
    np.testing.assert_allclose(result.washout["every"], np.log(100) / FRESH, rtol=1e-7)


@pytest.mark.long
def test_an_event_with_a_clock_for_its_lag_and_a_running_total(tmp_path):
    equations = MONOD | {"age": "1", "taken": "0"}
    parameters = GROWTH | {"mu": "where(age > 3, mu_m * S / (K + S), 0)"}
    event = """[[events]]
        every = 24
        set = { X = "0.01 * X", S = "0.01 * S + 19.8", age = 0, taken = "taken + 0.99 * X" }"""
    initial = {"S": 20, "X": 0.1, "age": 0, "taken": 0}
    result = debjax.steady(study_of(tmp_path, equations, parameters, initial, event))
    assert result.regime == "periodic: X"
    np.testing.assert_allclose(result.summary["cycles"][-1]["gain"]["taken"], 7.92, rtol=1e-7)
    expected = [np.exp(-21 * FRESH), 3 + np.log(100) / FRESH]
    np.testing.assert_allclose(result.washout.loc["X", ["keep", "every"]], expected, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("test", "hours", "late"), [("t > 30", 24, True), ("mod(t, 24) < 16", 16, False)]
)
def test_a_lag_is_left_behind_and_a_daily_rhythm_is_kept(tmp_path, test, hours, late):
    result = debjax.steady(monod(tmp_path, mu=f"where({test}, mu_m * S / (K + S), 0)"))
    np.testing.assert_allclose(result.washout["keep"], np.exp(-hours * FRESH), rtol=1e-6)
    assert codes(result) == ["late-time-equations"] * late
    assert result.washout["every"].isna().all() != late


@pytest.mark.long
def test_two_competitors_coexist_if_each_can_invade_the_other(tmp_path):
    def rates(t, y):
        first, second = 0.9 * y[0] / (10 + y[0]), 0.42 * y[0] / (0.1 + y[0])
        return [-first * y[1] - second * y[2], first * y[1], second * y[2]]

    y = np.array([20, 0.1, 0.1])
    for _ in range(400):
        y = 0.1 * solve_ivp(rates, (0, 10), y, "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
        y[0] += 18
    equations = {"S": "-a * A - b * B", "A": "a * A", "B": "b * B"}
    parameters = {"a": "0.9 * S / (10 + S)", "b": "0.42 * S / (0.1 + S)"}
    routine = transfers(0.1, "every = 10", "S = 20, A = 0, B = 0")
    initial = {"S": 20, "A": 0.1, "B": 0}
    result = debjax.steady(study_of(tmp_path, equations, parameters, initial, routine))
    assert result.regime == "periodic: A, B"
    assert result.repeats["reached"].tolist() == [False, True, False, False]
    np.testing.assert_allclose(
        result.repeats.iloc[-1][["S.after", "A.after", "B.after"]].tolist(), y, 1e-5
    )
    assert "until B gets in" in " ".join(result.summary["verdict"])


@pytest.mark.long
def test_an_established_culture_outlasts_a_scarce_one_on_an_inhibiting_substrate(tmp_path):
    def needed(last, keep):
        def slowness(log_density):
            S = 20 - np.exp(log_density) / 0.4
            return (2 + S + 0.3 * S**2) / (0.5 * S)

        return quad(slowness, np.log(keep * last), np.log(last))[0]

    def shortest(keep):
        return minimize_scalar(needed, bounds=(0.1, 7.9999), args=(keep,), method="bounded").fun

    result = debjax.steady(monod(tmp_path, transfers(0.17), mu="mu_m * S / (K + S + 0.3 * S^2)"))
    assert result.regime == "washout or periodic: X"
    assert result.repeats["stable"].tolist() == [True, False, True]
    expected = [brentq(lambda keep: shortest(keep) - 24, 0.01, 0.5), shortest(0.17)]
    found = result.washout.loc["X", ["established_keep", "established_every"]]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.long
def test_rickers_map_doubles_its_period_and_then_is_chaotic(tmp_path):
    event = '[[events]]\nevery = 1\nset = { N = "N * exp(r * (1 - N))" }'
    path = study_of(tmp_path, {"N": "g * N"}, {"g": 0, "r": 2.2}, {"N": 0.3}, event)
    result = debjax.steady(path)
    assert result.regime == "periodic over 2 periods: N"
    _, single, double = result.summary["cycles"]
    low, high = double["range"]["N"]
    np.testing.assert_allclose([low + high, low * np.exp(2.2 * (1 - low))], [2, high], rtol=1e-7)
    np.testing.assert_allclose(single["multipliers"], [[-1.2, 0]], atol=1e-7)
    np.testing.assert_allclose(
        double["multipliers"][0][0], (1 - 2.2 * low) * (1 - 2.2 * high), 1e-6
    )

    chaos = debjax.steady(path, parameters={"r": 2.9})
    assert chaos.regime == "irregular: N" and codes(chaos) == ["culture-does-not-repeat"]


@pytest.mark.long
def test_a_conserved_total_is_that_of_the_inoculum(tmp_path):
    event = '[[events]]\nevery = 2\nset = { X = "0.5 * X", S = "S + 0.5 * X / Y" }'
    result = debjax.steady(study_of(tmp_path, MONOD, GROWTH, {"S": 10, "X": 4}, event))
    assert result.summary["conserved"] == ["S + 2.5 X"] and result.regime == "periodic: X"
    last = brentq(lambda X: time_to_grow(0.5 * X, X) - 2, 1e-6, 8 - 1e-9)
    np.testing.assert_allclose(result.repeats["X.before"], [0, last], rtol=1e-7)
    np.testing.assert_allclose(result.repeats["S.after"][0], 20, rtol=1e-8)
    assert [len(one["multipliers"]) for one in result.summary["cycles"]] == [1, 1]


@pytest.mark.long
def test_events_with_two_periods_share_a_cycle(tmp_path):
    events = """[[events]]
        every = 2
        set = { A = "A + 1" }
        [[events]]
        every = 3
        set = { A = "0.5 * A" }"""
    result = debjax.steady(study_of(tmp_path, {"A": "-k * A"}, {"k": 0.1}, {"A": 0}, events))
    (cycle,), A, q = result.summary["cycles"], 0.0, np.exp(-0.1)
    for _ in range(60):
        A = 0.5 * ((0.5 * (A * q**2 + 1) * q * q + 1) * q**2 + 1)
    np.testing.assert_allclose([cycle["period"], cycle["after"]["A"]], [6, A], rtol=1e-7)
    np.testing.assert_allclose(cycle["multipliers"][0][0], 0.25 * q**6, rtol=1e-7)


@pytest.mark.long
def test_a_turbidostat_has_a_period_unless_its_threshold_is_out_of_reach(tmp_path):
    path = monod(tmp_path, transfers(0.8, 'when = "X > level"'), level=5)
    result = debjax.steady(path)
    (cycle,) = result.summary["cycles"]
    assert result.regime == "periodic: X" and cycle["reached"] and result.washout.empty
    np.testing.assert_allclose(cycle["period"], time_to_grow(4, 5), rtol=1e-7)
    np.testing.assert_allclose(cycle["multipliers"], [[0.8, 0], [0, 0]], atol=1e-7)
    assert "event-does-not-recur" in codes(debjax.steady(path, parameters={"level": 50}))


@pytest.mark.long
def test_a_grid_repeats_the_cycle_that_a_long_simulation_reaches(tmp_path):
    path = tmp_path / "study.toml"
    model = '[model]\nname = "cell-chemostat"\ncells = 24\n[parameters]\nD = 0\n'
    path.write_text(model + "[[transfers]]\nevery = 2\nkeep = 0.5\n")
    result = debjax.steady(path)
    simulated = debjax.simulate(path, [600.0])
    assert result.regime == "periodic: N"
    np.testing.assert_allclose(result.repeats["N.after"].iloc[-1], simulated.outputs["N"], 1e-4)


@pytest.mark.parametrize(
    ("routine", "message"),
    [
        (transfers(timing="time = [24, 48]"), "at listed times"),
        (transfers() + transfers(timing="every = 7.123"), "do not come round together"),
        (transfers('"where(day_count < 3, 0.1, 0.5)"', 'every = 24\nname = "day"'), "day_count"),
    ],
)
def test_a_routine_with_no_cycle_is_refused(tmp_path, routine, message):
    with pytest.raises(InputError, match=message):
        debjax.steady(monod(tmp_path, routine))
