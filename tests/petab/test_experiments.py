"""Conditions, periods and steady states, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import optimize

import debjax
from tests.helpers.petab import (
    MEASUREMENTS_1,
    MEASUREMENTS_2,
    PARAMETERS_1,
    PARAMETERS_2,
    needs_petab,
    predictions,
    sbml_text,
    write_problem,
)

pytestmark = needs_petab

OBSERVABLES = "observableId | observableFormula | noiseFormula \n a | A | 1 \n b | B | 1"
EXCHANGE = [("A", "B", "k1 * A"), ("B", "A", "k2 * B")]
CONDITIONS_2 = "conditionId | targetId | targetValue"
EXPERIMENTS = "experimentId | time | conditionId"


def simulated(path):
    return predictions(debjax.Study(path), path)["simulation"].to_numpy()


def exchanged(a, b, k1, k2, t):
    """Return A at the time `t`, as it is exchanged with B."""
    rest = (a + b) * k2 / (k1 + k2)
    return rest + (a - rest) * np.exp(-(k1 + k2) * t)


def test_after_a_pre_equilibration_species_carry_on_and_parameters_do_not(tmp_path):
    path = write_problem(
        tmp_path,
        1,
        sbml_text({"A": 1.0, "B": 0.0}, {"k1": 0.7, "k2": 0.0}, EXCHANGE),
        parameter=f"{PARAMETERS_1} \n k2 | lin | 0 | 5 | 0.6 | 1 \n dose | lin | | | 4 | 0",
        observable=OBSERVABLES,
        condition="""conditionId | k1  | A   | B    | cell
                     before      | 0.2 | 3   | 1    | 1
                     keep        | NaN | NaN |      | 5
                     reset       | 0.9 |     | dose | 1""",
        measurement=f"""{MEASUREMENTS_1} | preequilibrationConditionId
                        a | keep  | 0   | 0 | before
                        a | keep  | 0.5 | 0 | before
                        a | reset | 0.5 | 0 | before
                        a | reset | 0.5 | 0 |""",
    )
    expected = [3, exchanged(3, 1, 0.7, 0.6, 0.5)]
    expected += [exchanged(3, 4, 0.9, 0.6, 0.5), exchanged(1, 4, 0.9, 0.6, 0.5)]
    np.testing.assert_allclose(simulated(path), expected, rtol=1e-6)
    series = debjax.check(path).summary["series"]
    assert [one["name"] for one in series] == ["keep_a", "reset_after_before_a", "reset_a"]


@pytest.mark.parametrize("time", ["0", "inf"])
def test_a_start_that_already_rests_has_the_steady_state_s_gradient(tmp_path, time):
    path = write_problem(
        tmp_path,
        1,
        sbml_text({"A": 3.0, "B": 1.0}, {"k1": 0.0, "k2": 0.003}, EXCHANGE),
        parameter=f"{PARAMETERS_1} \n k1 | log | 1e-5 | 5 | 0.001 | 1",
        observable=OBSERVABLES,
        condition="conditionId \n c",
        measurement=f"""{MEASUREMENTS_1} | preequilibrationConditionId
                        a | c | {time} | 2 | {"c" if time == "0" else ""}""",
    )
    study = debjax.Study(path)
    # A = 4 k2 / (k1 + k2) = 3 is 1 above the measurement.
    slope = -0.001 * 4 * 0.003 / 0.004**2
    np.testing.assert_allclose(jax.grad(study.log_likelihood)(study.start), [-slope], rtol=1e-6)


def test_a_steady_state_that_depends_on_its_path_is_found_beside_finite_times(tmp_path):
    # An epidemic: any state without infected ones, B, is at rest.
    reactions = [("A", "B", "k1 * A * B"), ("B", "", "B")]
    path = write_problem(
        tmp_path,
        1,
        sbml_text({"A": 1.0, "B": 0.01}, {"k1": 2.0}, reactions),
        parameter=f"{PARAMETERS_1} \n k1 | log | 0.1 | 5 | 2 | 1",
        observable=OBSERVABLES,
        condition="conditionId \n c",
        measurement=f"""{MEASUREMENTS_1} | preequilibrationConditionId
                        a | c | inf | 0 |
                        a | c | 0   | 0 |
                        a | c | 1   | 0 | c""",
    )
    spared = optimize.brentq(lambda a: np.log(a) - 2 * (a - 1.01), 0.01, 0.5, xtol=1e-14)
    np.testing.assert_allclose(simulated(path), [spared, 1, spared], rtol=1e-6)


def test_what_never_rests_gives_no_likelihood(tmp_path):
    path = write_problem(
        tmp_path,
        1,
        sbml_text({"A": 1.0, "B": 0.0}, {"k1": 2.0}, [("", "A", "k1")]),
        parameter=f"{PARAMETERS_1} \n k1 | log | 0.1 | 5 | 2 | 1",
        observable=OBSERVABLES,
        condition="conditionId \n c",
        measurement=f"{MEASUREMENTS_1} \n a | c | inf | 0",
    )
    summary = debjax.check(path).summary
    assert summary["status"] == "no_steady_state"
    assert summary["verdict"] == ["The study was read, but cannot be solved."]


def test_periods_change_parameters_and_states_from_a_negative_start(tmp_path):
    model = sbml_text(
        {"A": 1.0, "B": 0.0}, {"k1": 0.7, "k2": 0.0}, EXCHANGE, starts={"k2": "k1 / 2"}
    )
    path = write_problem(
        tmp_path,
        2,
        model,
        parameter=f"{PARAMETERS_2} \n dose | 0 | 5 | 3 | true",
        observable=f"{OBSERVABLES} \n gain | factor * A + time | 1",
        mapping="petabEntityId | modelEntityId \n forward | k1",
        condition=[
            f"{CONDITIONS_2} \n first | forward | 0.4 \n first | factor | 2",
            f"{CONDITIONS_2} \n add | A | A + dose * k1 \n fast | k1 | 2 * k1 \n fast | factor | 3",
        ],
        experiment=f"{EXPERIMENTS} \n e | 1 | add \n e | -2 | first \n e | 1 | fast",
        measurement=f"""{MEASUREMENTS_2}
                        gain | e | -1 | 0 \n a | e | 1 | 0 \n gain | e | 3 | 0""",
    )
    # k2 is assigned once, at the start. The dose reads k1 as it was before the change.
    before = exchanged(1, 0, 0.4, 0.2, 3)
    expected = [2 * exchanged(1, 0, 0.4, 0.2, 1) - 1, before + 1.2]
    expected.append(3 * exchanged(before + 1.2, 1 - before, 0.8, 0.2, 2) + 3)
    np.testing.assert_allclose(simulated(path), expected, rtol=1e-6)


@pytest.mark.parametrize(("version", "k2"), [(1, 0.45), (2, 0.1)])
def test_only_the_first_version_assigns_a_parameter_again_after_a_steady_start(
    tmp_path, version, k2
):
    model = sbml_text(
        {"A": 3.0, "B": 0.0}, {"k1": 0.7, "k2": 0.0}, EXCHANGE, starts={"k2": "k1 / 2"}
    )
    first = {
        "parameter": PARAMETERS_1,
        "condition": "conditionId | k1 | A \n before | 0.2 | \n after | 0.9 | 5",
        "measurement": f"""{MEASUREMENTS_1} | preequilibrationConditionId
                           a | after | 1 | 0 | before""",
    }
    second = {
        "parameter": PARAMETERS_2,
        "condition": f"{CONDITIONS_2} \n before | k1 | 0.2 \n after | k1 | 0.9 \n after | A | 5",
        "experiment": f"{EXPERIMENTS} \n e | -inf | before \n e | 10 | after",
        "measurement": f"{MEASUREMENTS_2} \n a | e | 11 | 0",
    }
    tables = first if version == 1 else second
    path = write_problem(tmp_path, version, model, observable=OBSERVABLES, **tables)
    np.testing.assert_allclose(simulated(path), [exchanged(5, 2, 0.9, k2, 1)], rtol=1e-6)


@pytest.mark.parametrize("cause", ["another experiment", "an event"])
def test_a_parameter_is_assigned_again_when_it_has_become_a_state(tmp_path, cause):
    model = sbml_text(
        {"A": 3.0, "B": 0.0},
        {"k1": 0.7, "k2": 0.0, "half": 0.0},
        EXCHANGE,
        starts={"k2": "half", "half": "k1 / 2"},
        events=[("A > 99", {"B": "0"})] if cause == "an event" else (),
    )
    other = "a | other | 1 | 0 | before" if cause == "another experiment" else ""
    path = write_problem(
        tmp_path,
        1,
        model,
        parameter=PARAMETERS_1,
        observable=OBSERVABLES,
        condition=f"""conditionId | k1 | A | k2
                     before      | 0.2 |   | {0.1 if cause == "an event" else ""}
                     after       | 0.9 | 5 |
                     other       | 0.2 |   | 4""",
        measurement=f"""{MEASUREMENTS_1} | preequilibrationConditionId
                        a | after | 1 | 0 | before \n {other}""",
    )
    assert simulated(path)[0] == pytest.approx(exchanged(5, 2, 0.9, 0.45, 1), rel=1e-6)


def test_a_condition_sets_a_species_whose_id_reads_as_a_missing_value(tmp_path):
    path = write_problem(
        tmp_path,
        1,
        sbml_text({"NA": 1.0}, {}),
        parameter=PARAMETERS_1,
        observable="observableId | observableFormula | noiseFormula \n a | 2 * NA | 1",
        condition="conditionId | NA \n given | 5 \n blank | NA",
        measurement=f"{MEASUREMENTS_1} \n a | given | 1 | 0 \n a | blank | 1 | 0",
    )
    np.testing.assert_allclose(simulated(path), [10, 2])


@pytest.mark.parametrize("has_event", [False, True])
def test_a_steady_state_waits_for_a_switch_long_after_the_states_stand_still(tmp_path, has_event):
    feed = "B" if has_event else "piecewise(3, time > late, 1)"
    reactions = [("", "A", feed), ("A", "", "k1 * A")]
    events = [("time > late", {"B": "3"})] if has_event else ()
    path = write_problem(
        tmp_path,
        1,
        sbml_text({"A": 0.0, "B": 1.0}, {"k1": 0.0, "late": 0.0}, reactions, events=events),
        parameter=f"{PARAMETERS_1} \n k1 | log | 1 | 5 | 2 | 1 \n late | log | 1 | 1e6 | 5e4 | 1",
        observable=OBSERVABLES,
        condition="conditionId \n c",
        measurement=f"""{MEASUREMENTS_1} | preequilibrationConditionId
                        a | c | {"inf" if has_event else 0} | 0 | {"" if has_event else "c"}""",
    )
    study = debjax.Study(path)
    value, slopes = jax.value_and_grad(study.log_likelihood)(study.start)
    # A = 3 / k1, and the search is in the logarithms.
    assert value == pytest.approx(-(1.5**2 + np.log(2 * np.pi)) / 2, rel=1e-6)
    np.testing.assert_allclose(slopes, [1.5**2, 0], atol=1e-5)


def test_the_clock_runs_during_a_pre_equilibration(tmp_path):
    model = sbml_text({"A": 0.0, "B": 0.0}, {"k1": 2.0}, [("", "A", "k1 * exp(-time)")])
    path = write_problem(
        tmp_path,
        2,
        model,
        parameter=f"{PARAMETERS_2} \n k1 | 0 | 5 | 2 | true",
        observable=OBSERVABLES,
        experiment=f"{EXPERIMENTS} \n e | -inf | \n e | 1 |",
        measurement=f"{MEASUREMENTS_2} \n a | e | 2 | 0",
    )
    study, share = debjax.Study(path), 1 + np.exp(-1) - np.exp(-2)
    assert predictions(study, path)["simulation"].item() == pytest.approx(2 * share, rel=1e-6)
    np.testing.assert_allclose(jax.grad(study.log_likelihood)(study.start), -2 * share**2, 1e-5)


def test_events_happen_on_the_way_to_a_steady_state_and_rest_follows_the_last_period(tmp_path):
    model = sbml_text(
        {"A": 1.0, "B": 0.0},
        {"k1": 0.5},
        [("A", "", "k1 * A")],
        events=[("A < 0.5", {"B": "B + 7"})],
    )
    path = write_problem(
        tmp_path,
        2,
        model,
        parameter=f"{PARAMETERS_2} \n k1 | 0 | 5 | 0.5 | true",
        observable=OBSERVABLES,
        condition=f"{CONDITIONS_2} \n refill | A | 1",
        experiment=f"{EXPERIMENTS} \n e | -inf | \n e | 0 | \n e | 50000 | refill",
        measurement=f"{MEASUREMENTS_2} \n b | e | 1 | 0 \n b | e | inf | 0",
    )
    np.testing.assert_allclose(simulated(path), [7, 14], rtol=1e-9)


def test_steady_keeps_a_slow_species_in_its_conserved_total(tmp_path):
    # B holds a third of the total, and changes a billion times slower than C and D.
    reactions = [("A", "B", "1e-4 * A"), ("B", "A", "1e-4 * B"), ("A", "C", "1e-4 * A")]
    reactions += [("C", "A", "1e-4 * C"), ("C", "D", "1e5 * C"), ("D", "C", "1e6 * D")]
    path = write_problem(
        tmp_path,
        2,
        sbml_text({"A": 1.0, "B": 1.1, "C": 0.9, "D": 0.1}, {}, reactions),
        parameter=PARAMETERS_2,
        observable=OBSERVABLES,
        measurement=f"{MEASUREMENTS_2} \n a | | 1 | 0",
    )
    found = debjax.steady(path).tables["equilibria"]
    np.testing.assert_allclose(found[["A", "B", "C", "D"]], [[1, 1, 1, 0.1]], rtol=1e-5)
