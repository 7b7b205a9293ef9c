"""`debjax export`: its files, its refusals, and what it says."""

import jax
import jax.numpy as jnp
import libsbml
import numpy as np
import pytest

import debjax
from tests.exporting.reading import Evaluator
from tests.exporting.test_studies import HELD, series, vessel

STUDY = """
title = "<b>Jar</b> & co"
model.name = "equations"
equations = { "μ" = "-time * μ + log1p(lambda_) + mod(t, 2)" }
parameters = { time = { start = 0.5, meaning = "=1+1" }, lambda_ = 1e-9 }
initial = { "μ" = 2 }
derived = { half = "log(2) / time", first = "initial.μ" }
series = [{ file = "y.csv", time = "t", value = "y", observes = "μ", sd = 1 }]
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "y.csv").write_text("t,y\n1,1.5\n2,1.2\n")
    (tmp_path / "jar.toml").write_text(STUDY, encoding="utf-8")
    return "jar.toml"


def codes(summary):
    return [one["code"] for one in summary["findings"]]


def test_a_file_gets_sbml_with_the_users_formulas_and_allowed_names(cli, study, tmp_path):
    done = cli("export", study, "jar.xml", "--set", "time=3", "--json")
    assert done.json["renamed"] == {"μ": "mu", "time": "time_"}
    assert done.json["findings"][0]["names"] == ["first"]
    file = Evaluator(tmp_path / "jar.xml", time=2.0)
    assert file.errors() == [] and file.model.getName() == "<b>Jar</b> & co"
    assert file.formula("mu").startswith("-time_ * mu + log1p(lambda_) + ")
    assert file.value("half") == pytest.approx(np.log(2) / 3)
    assert Evaluator(tmp_path / "jar.xml", 2.0, mu=0.0).rate("mu") == pytest.approx(
        np.log1p(1e-9), rel=1e-14, abs=0
    )


def test_a_folder_gets_petab_and_nothing_is_overwritten(cli, study, tmp_path):
    done = cli("export", study, "out")
    assert "in PEtab 1, with 1 state, 1 condition, 2 measurements and 1 estimate" in done.out
    assert "finite bounds" in done.err
    (tmp_path / "out" / "problem.yaml").unlink()
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    again = cli("export", study, "out", "--set", "time=2")
    assert again.status == 2 and "exists already" in again.err
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["rotifer", "m.xml"], "a population on a grid"),
        (["deb-chemostat", "m.xml"], "flow of births"),
        (["monod", "out"], "give a file that ends in .xml"),
        (["monod", "problem.yaml"], "or a folder for PEtab"),
        (["monod", "m.xml", "--petab-version", "2"], "would be SBML"),
        (["monod", "out", "--experiment", "a"], "has all the experiments"),
    ],
)
def test_what_cannot_be_written_is_one_error(cli, tmp_path, arguments, words):
    done = cli("export", *arguments)
    assert done.status == 2 and words in done.err
    assert [*tmp_path.iterdir()] == []


def test_all_that_petab_lacks_is_named_at_once(tmp_path):
    study = vessel(
        {
            "k": {"prior": "beta", "alpha": 2, "beta": 2},
            "D": {"prior": "gamma", "shape": 2, "rate": 4},
            "feed": {"smooth": "t", "over": [0, 10], "median": 4, "roughness": 0.1},
        },
        series=[series(noise="student-t"), series(limit=1.5), series(correlation_time=2)],
    )
    with pytest.raises(debjax.InputError) as refusal:
        debjax.export_petab(study, tmp_path / "out", version=1)
    for words in (
        "an unknown function",
        "student-t noise",
        "detection limit",
        "correlated noise",
        "a beta prior, in k",
        "a gamma prior before its version 2, in D",
    ):
        assert words in str(refusal.value)
    assert not (tmp_path / "out").exists()
    debjax.export_sbml(study, tmp_path / "m.xml")
    assert Evaluator(tmp_path / "m.xml", 3.0).value("feed") == pytest.approx(4)


def test_a_steady_start_in_sbml_is_its_numbers(tmp_path):
    summary = debjax.export_sbml(vessel(initial={"steady": {"D": 0.1}, **HELD}), tmp_path / "m.xml")
    file = Evaluator(tmp_path / "m.xml")
    assert [file.value("X"), file.value("used")] == pytest.approx([4 / (1 + 0.3 / 0.1), 0.5])
    assert codes(summary) == ["export-steady-start"]
    assert "steady state" in file.model.getNotesString()


def test_a_later_start_shifts_the_clock_of_schedules_and_doses(tmp_path):
    ramp = {"ramps": [[-4 + i, i**2] for i in range(40)]}
    study = vessel({"feed": ramp}, {"t": -2}, doses=[{"time": 3, "state": "X", "amount": 1}])
    assert codes(debjax.export_sbml(study, tmp_path / "m.xml")) == ["export-time-shifted"]
    times = [0, 0.5, 17.25, 18, 36.5, 50]
    found = [Evaluator(tmp_path / "m.xml", time).value("feed") for time in times]
    assert found == pytest.approx(np.interp(np.subtract(times, 2), *np.transpose(ramp["ramps"])))
    trigger = Evaluator(tmp_path / "m.xml").model.getEvent(0).getTrigger()
    assert libsbml.formulaToL3String(trigger.getMath()) == "time >= 5"


class Competitors(debjax.Model):
    a: float = debjax.parameter([[1.0, 0.2], [0.7, 1.0]])
    c: float = debjax.parameter(0.5)

    def states(self):
        return {"N": debjax.State(jnp.array([1.0, 2.0]))}

    def rates(self, t, y):
        fastest = jnp.array([1.0, 3.0])[jnp.argmax(y["N"])]
        return {"N": y["N"] * (fastest - self.a @ y["N"]) * self.factor(y["N"][0])}

    def factor(self, x):
        return jax.lax.cond(x > 1, jnp.cbrt, jax.nn.sigmoid, self.c - x) + jnp.mod(x, 0.4)


class WithFixedPart(Competitors):
    def factor(self, x):
        return x * jax.scipy.special.erf(self.c)


class WithIteration(Competitors):
    def factor(self, x):
        return jax.lax.while_loop(lambda z: z > 0.1, lambda z: z / 2, jax.scipy.special.erf(x))


@pytest.mark.parametrize("model", [Competitors(), WithFixedPart()])
@pytest.mark.parametrize("states", [(0.5, 2.0), (3.0, 2.0)])
def test_a_model_in_python_is_traced(model, states, tmp_path):
    summary = debjax.export_sbml(model, tmp_path / "m.xml")
    file = Evaluator(tmp_path / "m.xml", N_0=states[0], N_1=states[1])
    expected = model.rates(0.0, {"N": jnp.array(states)})["N"]
    assert [file.rate("N_0"), file.rate("N_1")] == pytest.approx(expected.tolist(), rel=1e-13)
    causes = [one["causes"] for one in summary["findings"]]
    assert causes == ([["c"]] if isinstance(model, WithFixedPart) else [])


def test_what_has_no_formula_is_refused_if_it_can_change(tmp_path):
    with pytest.raises(debjax.InputError, match=r'iteration .* and the operation "erf"'):
        debjax.export_sbml(WithIteration(), tmp_path / "m.xml")
    study = debjax.Study(WithFixedPart(), parameters={"c": {"start": 1}}, series=[series("N[0]")])
    with pytest.raises(debjax.InputError, match="while c may change"):
        debjax.export_petab(study, tmp_path / "out")
