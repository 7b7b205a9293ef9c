"""What a study means, and what it refuses."""

import textwrap

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import debjax
from debjax import InputError, Study
from debjax.inference.parameters.priors import FAMILIES
from debjax.report.messages import message_of
from debjax.study.study import compiled_of
from tests.helpers.simple_models import TIMES, Decay, Line, line_data, lognormal, normal, series

STUDY = """\
format = 1

[model]
name = "monod"
levels = 1

[parameters]
D = 0.1
uptake = { prior = "lognormal", median = 1.25, sigma = 0.5 }
mu_m1 = { start = 0.5, lower = 0.01, upper = 5 }
y_m1 = "mu_m1 / uptake"

[initial]
x1 = 2

[[series]]
file = "my counts.csv"
time = "hour"
value = "cells"
observes = "x1"
sd = 1.5
"""
COUNTS = "hour,cells\n0,2.1\n3,5\n6,\n9,25\n12,33\n"


def write(folder, text=STUDY, counts=COUNTS):
    (folder / "my counts.csv").write_text(counts)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def test_names_start_and_bounds(tmp_path):
    study = Study.from_file(write(tmp_path))
    assert study.names == ["uptake", "mu_m1"]
    np.testing.assert_allclose(study.start, np.log([1.25, 0.5]))
    heights = jax.jit(jax.vmap(study.log_density))(
        np.log([[1, 0.01], [1, 5], [1, 5.1], [1, 0.009]])
    )
    assert np.isfinite(heights).tolist() == [True, True, False, False]


def test_a_series_may_use_a_stretch_of_its_table(tmp_path):
    study = Study.from_file(write(tmp_path, STUDY + "during = [3, 9]", COUNTS + "-4,1\n15,\n"))
    (found,) = compiled_of(study).parsed.series
    assert (found.times.tolist(), found.missing) == ([3, 9], 1)
    assert "3 values at other times left out" in found.notes
    with pytest.raises(InputError, match=r"no value from the time 9 to 3.* between 0 and 12"):
        Study.from_file(write(tmp_path, STUDY + "during = [9, 3]"))


def test_a_file_and_a_frame_give_the_same_density_whatever_the_row_order(tmp_path):
    frame = pd.DataFrame({"hour": [12, 0, 9, 6, 3], "cells": [33, 2.1, 25, None, 5]})
    from_python = Study(
        debjax.Chain([debjax.Monod(mu_m=1, y_m=1, k=8)], debjax.Chemostat(D=0.1)),
        parameters={
            "uptake": lognormal(1.25, 0.5),
            "mu_m1": {"start": np.float64(0.5), "lower": 0.01, "upper": 5},
            "y_m1": "mu_m1 / uptake",
        },
        initial={"x1": 2},
        series=[{"data": frame, "time": "hour", "value": "cells", "observes": "x1", "sd": 1.5}],
    )
    from_file = Study.from_file(write(tmp_path))
    vector = np.log([1.1, 0.45])
    assert from_python.log_density(vector) == pytest.approx(
        float(from_file.log_density(vector)), 1e-12
    )


def test_a_study_saved_on_windows(tmp_path):
    path = write(tmp_path)
    path.write_bytes(STUDY.replace("\n", "\r\n").replace("[model]", "[model] # é").encode("utf-16"))
    assert Study.from_file(path).names == ["uptake", "mu_m1"]


def test_experiments_share_parameters_and_the_density_is_scipys():
    cold, warm = np.array([1.0, 4, 4, 9]), np.array([3.0, 5])
    study = Study(
        Decay(),
        parameters={"k20": lognormal(0.1, 0.4), "T": 20, "k": "k20 * 2 ^ ((T - 20) / 10)"},
        initial={"N": {"start": 9.0}},
        experiments={
            "cold": {"parameters": {"T": 10}},
            "usual": {},
            "warm": {"parameters": {"T": 30}, "initial": {"t": 2, "N": lognormal(5)}},
        },
        series=[
            series(warm, [4, 3], "2 * N", experiment="warm", noise="lognormal", sd=lognormal(0.2)),
            series(cold, [9, 8, 7, 6], "N", experiment="cold", sd="0.1 + 0.05 * N"),
            series([0, 2], [9, 7], "N", experiment="usual", sd=0.3),
        ],
        tolerance=1e-10,
    )
    assert study.names == ["k20", "initial.N", "warm.initial.N", "sd.warm_value"]

    def expected(k, start, warm_start, sd):
        in_cold = start * np.exp(-k / 2 * cold)
        in_warm = 2 * warm_start * np.exp(-2 * k * (warm - 2))
        return (
            stats.norm.logpdf([9, 8, 7, 6], in_cold, 0.1 + 0.05 * in_cold).sum()
            + stats.norm.logpdf([9, 7], start * np.exp([0, -2 * k]), 0.3).sum()
            + stats.lognorm.logpdf([4, 3], sd, scale=in_warm).sum()
            + stats.norm.logpdf(
                np.log([k, warm_start, sd]), np.log([0.1, 5, 0.2]), [0.4, 1, 1]
            ).sum()
        )

    x = np.log([0.12, 8.5, 2.2, 0.3])
    height, slopes = jax.value_and_grad(study.log_density)(x)
    assert height == pytest.approx(expected(*np.exp(x)), rel=1e-9)
    changes = [expected(*np.exp(x + h)) - expected(*np.exp(x - h)) for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(slopes, np.array(changes) / 2e-6, rtol=1e-6)


SETTINGS = {"median": 2, "sigma": 0.5, "mean": 1, "sd": 2, "lower": 0.5, "upper": 3}
SETTINGS |= {"shape": 3, "rate": 2, "alpha": 2, "beta": 5, "scale": 0.5, "degrees_of_freedom": 4}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_prior_is_a_density_of_the_vector_whose_median_is_the_start(family):
    prior = {"prior": family, **{key: SETTINGS[key] for key in FAMILIES[family].settings}}
    study = Study(Line(), parameters={"slope": prior})
    grid = study.start[0] + np.linspace(-20, 20, 80_001)
    if family == "cauchy":  # its tails reach much further
        grid = study.start[0] + np.sinh(np.linspace(-12, 12, 80_001))
    density = np.exp(jax.vmap(study.log_density)(grid[:, None]))
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    np.testing.assert_allclose(mass[[40_000, -1]], [0.5, 1], atol=1e-3)


def test_schedules_formulas_of_time_and_doses(tmp_path):
    frame = pd.DataFrame({"day": [0, 1, 2, 3, 4], "T": [1, 1, None, 3, 3]})
    study = Study(
        Line(),
        parameters={
            "T": {"data": frame, "time": "day", "steps": "T"},
            "lift": {"ramps": [[0, 0], [4, "top"]]},
            "top": {"start": 2.0},
            "slope": "T + lift + cos(t)",
        },
        initial={"y": "10 * T"},
        doses=[{"time": [1, 2], "state": "y", "amount": "top / 4"}],
    )
    t = np.array([0.5, 2.0, 4.0])
    expected = 10 + t + 2 * np.maximum(t - 3, 0) + t**2 / 4 + np.sin(t) + [0, 1, 1]
    np.testing.assert_allclose(debjax.simulate(study, t).outputs["y"], expected, rtol=1e-7)


def test_another_tolerance_or_solver_gives_nearly_the_same_density(tmp_path):
    study = Study.from_file(write(tmp_path))
    tight, loose = (study.with_tolerance(x).log_density(study.start) for x in (1e-10, 1e-2))
    assert abs(study.log_density(study.start) - tight) < abs(loose - tight) < 0.1
    explicit = Study.from_file(write(tmp_path, STUDY + '[solver]\nmethod = "Tsit5"\n'))
    assert debjax.check(explicit).summary["solver"] == diffrax.Tsit5.__name__
    assert explicit.log_density(study.start) == pytest.approx(float(tight), abs=1e-4)


def test_setting_a_value_drops_what_only_it_used(tmp_path):
    study = Study.from_file(write(tmp_path))
    assert study.with_values({"y_m1": 0.4}).names == ["mu_m1"]
    assert study.with_values({"levels": 2, "sd.x1": {}}).names == ["uptake", "mu_m1", "sd.x1"]
    with pytest.raises(InputError, match='Did you mean "x_r"'):
        study.with_values({"xr": 3})


def test_setting_a_value_does_not_excuse_a_slip(tmp_path, cli):
    run = cli("check", write(tmp_path, STUDY.replace("D = 0.1", "kk1 = 3")), "--set", "D=0.03")
    assert run.status == 2
    assert 'nothing uses "kk1"' in run.err


def test_a_formula_that_leaves_its_domain_later_fails_the_run():
    study = Study(Decay(), parameters={"k": "0.02 - 0.001 * t"})
    assert not debjax.simulate(study, [19.0]).in_doubt
    assert debjax.simulate(study, [30.0]).summary["status"] == "invalid_input"


def test_reported_quantities_are_named_by_experiment_and_never_stale():
    study = Study(
        Decay(),
        parameters={"k": lognormal(0.1), "ratio": lognormal(2)},
        experiments={
            "a": {},
            "b": {"parameters": {"k": "0.1 * ratio"}},
            "c": {"parameters": {"k": "ratio * t"}},
        },
    )
    names = [quantity.name for quantity in compiled_of(study).reported[0]]
    assert names == ["a.half_life", "b.k", "b.half_life"]


def test_a_schedules_table_is_checked_like_a_series():
    log = pd.DataFrame({"day": [0, 1, 20, 3], "k": [0.1, 0.2, 0.3, 0.4]})
    counts = pd.DataFrame({"time_h": [1.0], "N": [9.0]})
    study = Study(
        Decay(),
        parameters={"k": {"data": log, "time": "day", "steps": "k"}},
        series=[{"data": counts, "time": "time_h", "value": "N", "observes": "N", "sd": 1}],
    )
    back, units = map(message_of, compiled_of(study).findings)
    assert "steps back from 20 to 3" in back
    assert "different units" in units


def test_check_counts_points_and_lists_defaults(tmp_path):
    summary = debjax.check(write(tmp_path)).summary
    assert (summary["points"], summary["series"][0]["missing"]) == (4, 1)
    assert summary["defaults"] == {"x_r": "100", "k1": "8", "initial.x0": "20"}
    assert summary["warnings"] == []


def test_rss_and_log_likelihood_at_the_start():
    study = Study(Line(), series=[series(TIMES, line_data(), "y", sd=2)])
    summary = debjax.check(study).summary
    assert summary["rss"] == pytest.approx(np.sum((line_data() - TIMES) ** 2))
    assert summary["log_likelihood"] == pytest.approx(
        stats.norm.logpdf(line_data(), TIMES, 2).sum()
    )


@pytest.mark.parametrize(
    ("old", "new", "counts", "warning"),
    [
        ("", "", "hour,cells\n0,2\n3,5\n2.9,6\n9,25\n", "row 4: the time steps back from 3 to 2.9"),
        ('"hour"', '"days"', "days,cells\n0,2\n", None),
        ('"hour"', '"days"', "days,cells\n0,2\n", "defaults for D are for time in h"),
    ],
)
def test_suspicious_input_gets_a_warning(tmp_path, old, new, counts, warning):
    text = STUDY.replace(old, new)
    if warning:
        text = text.replace("D = 0.1\n", "")
    warnings = debjax.check(write(tmp_path, text, counts)).warnings
    assert [warning in found for found in warnings] == ([True] if warning else [])


FAULTS = [
    ("format = 1", "format = 2", "Upgrade debjax"),
    ("format = 1", "format = 1\nformat = 1", "not valid TOML.*line 2"),
    ("[parameters]", "[parameter]", 'unknown key "parameter". Did you mean "parameters"'),
    ("[[series]]", "[series]", "double brackets"),
    ('"monod"', '"monad"', r'\[model\]: .*Did you mean "monod"'),
    ("levels = 1", "level = 1", 'Did you mean "levels"'),
    ("levels = 1", "levels = 1.5", "whole number"),
    ("levels = 1", "levels = 3", "no default for mu_m3, y_m3, k3"),
    ("D = 0.1", "d = 0.1", r'\[parameters\] d: nothing uses "d".*Did you mean "D"'),
    ("D = 0.1", "a = 1\nb = 'a'", 'nothing uses "b"'),
    ("D = 0.1", "x0 = 1", r"under \[initial\]"),
    ("D = 0.1", "t = 1", "reserved"),
    ("D = 0.1", "D = -0.1", r"\[parameters\] D: it must be .*0 or more, not -0.1"),
    ("D = 0.1", "D = nan", "must be a number"),
    ("D = 0.1", "D = true", "must be a number, not true"),
    ("D = 0.1", "D = [0, 1]", "list is not a value"),
    ("D = 0.1", 'D = "1 - uptake"', r'not -0.25 \("1 - uptake" at the start'),
    ("D = 0.1", 'D = "f1"', "output of the model"),
    ("D = 0.1", 'D = "k1"\nk1 = "D"', "circle"),
    ("D = 0.1", "D = { steps = [[1, 0.1]] }", "value at time 0"),
    ("D = 0.1", "D = { steps = [[0, 0.1], [0, 0.2]] }", "must increase"),
    ("D = 0.1", "D = { ramps = [[0, 0.1], [2, -1]] }", "not -1"),
    ("D = 0.1", "D = { steps = [0, 0.1] }", r"\[time, value\]"),
    ("D = 0.1", "D = { steps = [] }", r"\[time, value\]"),
    ("D = 0.1", "D = { step = [[0, 1]] }", 'Did you mean "steps"'),
    ("/ uptake", "/ uptak", 'y_m1: there is no name "uptak". Did you mean "uptake"'),
    ('"lognormal"', '"log-normal"', 'Did you mean "lognormal"'),
    ("sigma = 0.5", "sd = 0.5", "takes median and sigma"),
    ("sigma = 0.5", "sigma = 0", "above 0"),
    ("start = 0.5", "start = 50", "outside its bounds"),
    ("lower = 0.01", "lower = 6", "below upper"),
    ("x1 = 2", "x3 = 2", r"\[initial\] x3: there is no state"),
    ("x1 = 2", "x1 = -2", "0 or more"),
    ("x1 = 2", "t = 1", r"my counts.csv, row 2: the time 0 is before the start"),
    ("my counts", "my_counts", 'Did you mean "my counts.csv"'),
    ('"cells"', '"cell"', r'\[\[series\]\] 1: .*my counts.csv has no column "cell"'),
    ('observes = "x1"', "", 'the key "observes" is missing'),
    ('observes = "x1"', 'observes = "X1"', 'Did you mean "x1"'),
    ("sd = 1.5", "sd = 0", "sd: it must be .*above 0"),
    ("sd = 1.5", 'noise = "gaussian"', "no noise model"),
    ("sd = 1.5", 'experiment = "low"', "no experiment"),
    ("sd = 1.5", 'dataset = "nowhere"', "DEBJAX_DATA"),
    ("sd = 1.5", "[experiments.a]\n[experiments.b]", "which experiment"),
    ("sd = 1.5", "[[doses]]\ntime = -1\nstate = 'x0'\namount = 1", "before the start"),
    ("sd = 1.5", "[[doses]]\ntime = 1\nstate = 'x0'\namount = -1", "amount: it must be"),
    ("sd = 1.5", "[solver]\nmethod = 'tsit'", 'Did you mean "Tsit5"'),
    ("sd = 1.5", "[units]\ntime = 'h'", r"\[units\]"),
]


@pytest.mark.parametrize(("old", "new", "message"), FAULTS)
def test_each_fault_is_one_line_that_names_the_file_and_the_mend(tmp_path, old, new, message):
    assert old in STUDY
    with pytest.raises(InputError, match=rf"^[^\n]*study\.toml[^\n]*{message}[^\n]*$"):
        Study.from_file(write(tmp_path, STUDY.replace(old, new)))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ("hour,cells\n1,2\n2,0\n", 'row 3: 0 cannot be measured .*noise = "normal"'),
        ("hour,cells\n1,2\n,3\n", "row 3: the value 3 has no time"),
        ("hour,cells\n1,\n", "no numbers"),
    ],
)
def test_data_that_cannot_be_used(tmp_path, counts, message):
    with pytest.raises(InputError, match=message):
        Study.from_file(write(tmp_path, STUDY + 'noise = "lognormal"\n', counts))


def test_an_estimate_that_no_data_can_reach_is_refused():
    with pytest.raises(InputError, match="no experiment with data uses it"):
        Study(
            Line(),
            experiments={"done": {}, "planned": {"parameters": {"slope": normal(0, 1)}}},
            series=[series([1], [1], "y", experiment="done", sd=1)],
        )


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('return {"N": -y["n"]}', r"mine.py, line 9\): KeyError"),
        ('return {"N": math.exp(y["N"])}', "line 9.*use jax.numpy"),
        ('return {"M": 1.0}', "one entry for each of"),
        ("return {", "cannot be run.*SyntaxError"),
    ],
)
def test_a_slip_in_a_users_model_is_one_clear_error(tmp_path, body, message):
    code = f"""\
        import math
        import debjax

        class Mine(debjax.Model):
            def states(self):
                return {{"N": debjax.State(1.0)}}

            def rates(self, t, y):
                {body}
        """
    (tmp_path / "mine.py").write_text(textwrap.dedent(code))
    with pytest.raises(InputError, match=message):
        Study.from_file(write(tmp_path, '[model]\nname = "mine.py:Mine"\n'))


def test_a_study_file_in_place_of_a_model_names_the_way_to_open_it():
    with pytest.raises(InputError, match=r"Study\.from_file"):
        Study("jar/study.toml")
