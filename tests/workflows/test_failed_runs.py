"""What the commands show of a run that fails, against closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import debjax
from debjax.numerics.ode.status import Status
from tests.helpers.simple_models import Spreading, series

# X = 1 / (1 - r t) has no value from t = 1 / r, which no r within the bounds puts after the data.
EXPLODING = """\
format = 1
[model]
name = "equations"
[equations]
Z = "-Z"
X = "r * X^2"
[parameters]
r = { prior = "uniform", start = 0.8, lower = 0.7, upper = 3 }
[initial]
Z = 1
X = 1
[[series]]
file = "counts.csv"
time = "t"
value = "X"
observes = "X"
sd = 1
"""


@pytest.fixture
def exploding(tmp_path):
    (tmp_path / "counts.csv").write_text("t,X\n0.2,1.2\n0.5,1.7\n1,5\n2,7\n")
    (tmp_path / "study.toml").write_text(EXPLODING)
    return tmp_path / "study.toml"


def equations(tmp_path, text):
    (tmp_path / "study.toml").write_text(f'format = 1\n[model]\nname = "equations"\n{text}')
    return tmp_path / "study.toml"


def test_simulate_shows_the_values_up_to_a_failure(cli, exploding):
    run = cli("simulate", exploding, "--times", "0,0.5,1,1.5", "--out", "out")
    assert run.status == 3
    assert [row.split()[::2] for row in run.out.strip().splitlines()[1:]] == [
        ["0", "1"],
        ["0.5", "1.66667"],
        ["1", "5"],
    ]
    assert run.err.count("Warning") == 1
    assert "failed at t = 1.25: X blew up" in run.err

    result, expected = debjax.load("out"), [1, 1 / 0.6, 5, np.nan]
    np.testing.assert_allclose(pd.read_csv("out/trajectory.csv")["X"], expected, rtol=1e-6)
    np.testing.assert_allclose(result.outputs["X"], expected, rtol=1e-6)
    with open("out/summary.json") as file:
        summary = json.load(file)
    assert summary["outputs"]["X"][-1] is None
    assert summary["failure"] == {"time": pytest.approx(1.25), "state": "X"}
    curve, mark = result.plot("course").axes[0].lines
    t, decayed = curve.get_data()
    np.testing.assert_allclose(decayed, np.exp(-t), rtol=1e-6)
    assert t.max() == pytest.approx(1.25, rel=0.01)
    assert mark.get_xdata()[0] == pytest.approx(1.25)


def test_check_and_fit_name_the_time_and_the_state(cli, exploding):
    checked = cli("check", exploding, "--json")
    (finding,) = checked.json["findings"]
    assert (checked.status, finding["code"], finding["state"]) == (3, "start-fails", "X")
    assert finding["time"] == pytest.approx(1.25, rel=1e-4)
    fitted = cli("fit", exploding, "--starts", "2", "--out", "out")
    assert (fitted.status, fitted.out) == (3, "")
    assert "X blew up" in fitted.err


@pytest.mark.long
def test_check_draws_the_start_as_far_as_it_goes(exploding, tmp_path):
    curve = debjax.check(exploding, out=tmp_path / "out").tables["curves"]
    np.testing.assert_allclose(curve["centre"], 1 / (1 - 0.8 * curve["time"]), rtol=1e-2)
    assert curve["time"].max() == pytest.approx(1.25, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("command", ["sample", "profile", "design"])
def test_no_command_that_searches_gives_a_traceback(cli, exploding, command):
    run = cli(command, exploding, "--out", "out")
    assert (run.status, run.out) == (3, "")
    assert "X blew up" in run.err


DRAINED = '[equations]\nX = "-1"\n[initial]\nX = 3\n'
NO_NUMBER = '[equations]\nY = "-Y"\nX = "sqrt(3 - t)"\n[initial]\nY = 1\nX = 0\n'
HARVESTED = """\
[equations]
X = "0"
[initial]
X = 10
[[events]]
every = 1.5
set = { X = "X - 6" }
[[events]]
time = 2
set = { X = "X + 1" }
"""
# The gaps halve, so infinitely many events come before t = 1 + 1 + 1 / 2 + ... = 3.
CHATTERING = """\
[equations]
X = "1"
gap = "0"
[initial]
X = 0
gap = 1
[[events]]
when = "X > 1"
set = { X = "X - gap", gap = "gap / 2" }
"""


@pytest.mark.parametrize(
    ("text", "status", "before", "words"),
    [
        pytest.param(HARVESTED, "bad_event", 5, "the event with every = 1.5 set X to -1,"),
        pytest.param(CHATTERING, "chattering", 0.7, '"X > 1" happened again and again'),
        pytest.param(DRAINED, "stalled", 0.8, "X was driven below 0", marks=pytest.mark.long),
        pytest.param(
            NO_NUMBER,
            "stalled",
            (3**1.5 - 0.8**1.5) / 1.5,
            "the rate of X was not a number",
            marks=pytest.mark.long,
        ),
    ],
    ids=["negative", "chattering", "drained", "no number"],
)
def test_each_kind_of_failure_gets_one_message(tmp_path, text, status, before, words):
    result = debjax.simulate(equations(tmp_path, text), [2.2, 4])
    np.testing.assert_allclose(result.outputs["X"], [before, np.nan], rtol=1e-6)
    assert result.summary["status"] == status
    assert result.summary["failure"] == {"time": pytest.approx(3, rel=1e-4), "state": "X"}
    (message,) = result.warnings
    assert words in message


@pytest.mark.long
def test_a_run_with_no_steady_start_has_no_values(cli, tmp_path):
    study = equations(tmp_path, '[equations]\nX = "X"\n[initial]\nX = 1\nsteady = true\n')
    run = cli("simulate", study, "--times", "0,1", "--out", "out")
    assert (run.status, run.out) == (3, "")
    assert "no steady state to start from" in run.err


@pytest.mark.long
def test_a_distribution_is_kept_up_to_a_failure(tmp_path):
    study = debjax.Study(Spreading(), events=[{"time": 1, "set": {"N": "N - 2"}}])
    result = debjax.simulate(study, [0, 0.5, 1.5], out=tmp_path)
    assert result.status == Status.BAD_EVENT
    totals = result.outputs["n"] @ np.diff(result.summary["edges"]["n"])
    np.testing.assert_allclose(totals, [1, 1, np.nan], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("estimate", [debjax.fit, debjax.sample])
def test_a_prediction_keeps_its_bands_up_to_a_failure(exploding, tmp_path, estimate):
    (tmp_path / "counts.csv").write_text("t,X\n0.2,1.2\n0.5,1.7\n0.9,3.6\n1,5\n")
    fitted = estimate(exploding, progress=False)
    rate = fitted.estimates["estimate"]["r"]
    result = debjax.simulate(fitted, [0.5, 1, 2], out=tmp_path / "out")
    assert result.summary["failure"]["time"] == pytest.approx(1 / rate, rel=0.02)
    np.testing.assert_allclose(result.outputs["X"][:2], [1 / (1 - rate / 2), 1 / (1 - rate)], 0.02)
    lower, upper = result.bands["X"]
    assert ((lower < result.outputs["X"]) & (result.outputs["X"] < upper)).tolist() == [1, 1, 0]


@jax.custom_jvp
def without_slope(x):
    return x


without_slope.defjvp(lambda values, tangents: (values[0], tangents[0] * jnp.nan))


class Kinked(debjax.Model):
    """N = exp(-k t), with a rate whose derivative by k is NaN."""

    k: float = debjax.parameter(0.3)

    def states(self):
        return {"N": debjax.State(1.0)}

    def rates(self, t, y):
        return {"N": -without_slope(self.k) * y["N"]}


@pytest.mark.long
def test_a_fit_that_cannot_move_knows_nothing():
    times = np.arange(1.0, 9)
    data = series(times, np.exp(-0.35 * times), "N", sd=0.01)
    study = debjax.Study(Kinked(), parameters={"k": {"start": 0.3}}, series=[data])
    result = debjax.fit(study, starts=2, progress=False)
    assert "gradient-not-finite" in [one.code for one in result.findings if one.doubt]
    assert "Known" not in " ".join(result.verdict)


@pytest.mark.long
def test_a_sweep_names_its_first_failed_run(exploding):
    result = debjax.sweep(exploding, [0, 1], vary={"r": [0.8, 1.5, 2]}, progress=False)
    assert result.summary["statuses"] == {"ok": 1, "stalled": 2}
    (message,) = result.warnings
    assert "The first has r = 1.5" in message
