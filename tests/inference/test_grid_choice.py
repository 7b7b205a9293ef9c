"""The grid that an analysis chooses, and the sampler on it, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import debjax
from debjax import InputError, Study
from debjax.inference.diagnostics.grid import moves_estimates
from debjax.inference.sampling.correction import Quadratic
from debjax.inference.sampling.delayed_acceptance import ScreenedChains, screened_step
from debjax.inference.sampling.metropolis import Proposals
from debjax.inference.sampling.mixture import uniform_mixture
from debjax.numerics.llvm import WholeProgram
from debjax.study.study import compiled_of
from tests.helpers.simple_models import Spreading, lognormal
from tests.inference.test_histograms import counted, keys, shares

TIMES, EDGES = np.arange(1.0, 4), np.geomspace(0.8, 7, 21)
# So many cells were counted that the error of the model's own grid shows in the estimate.
DATA = counted(100_000)


class Coarse(Spreading):
    cells: int = 64


def study(model=None, **more):
    return Study(model or Coarse(), parameters={"r": lognormal(0.3)}, series=[keys(DATA)], **more)


def exact_log_density(r):
    counts = DATA["n"].to_numpy().reshape(len(TIMES), -1)
    return (counts * np.log(shares(EDGES, r, TIMES))).sum() + stats.norm.logpdf(np.log(r / 0.3))


def exact_estimate():
    best = optimize.minimize_scalar(lambda r: -exact_log_density(r), (0.39, 0.41), tol=1e-12).x
    curvature = np.diff([exact_log_density(best + h) for h in (-1e-4, 0, 1e-4)], 2)[0] / 1e-8
    return best, (-curvature) ** -0.5


def test_a_fit_refines_its_grid_and_its_result_keeps_that_grid(tmp_path, monkeypatch):
    programs, traced = [], WholeProgram.traced
    monkeypatch.setattr(
        WholeProgram, "traced", lambda *a: programs.append(traced(*a)) or programs[-1]
    )
    result = debjax.fit(study(), starts=3, out=tmp_path, progress=False)
    best, sd = exact_estimate()
    assert result.estimates.loc["r", "estimate"] == pytest.approx(best, abs=0.4 * sd)
    assert result.warnings == [] and result.summary["starts"]["at_best"] == 3
    check = result.summary["grid_check"]
    assert (check["refinements"], check["cells"]) == (1, 128)
    assert "The grid, refined to 128 cells, is fine enough" in result.html()
    assert result.summary["backend"] == "llvm" and all(one[0].symbol for one in programs)

    problem = compiled_of(debjax.load(tmp_path, model=Coarse()).study).problem
    assert problem.integrator.refinements == 1 and not problem.may_refine


def test_a_finer_grid_moves_this_fit_and_a_tighter_tolerance_does_not():
    problem, (best, sd) = compiled_of(study()).problem, exact_estimate()
    at = np.log([best]), np.array([[(sd / best) ** 2]])
    assert moves_estimates(problem, problem.refined(), *at)
    assert not moves_estimates(problem, problem.with_tolerance(3e-8), *at)


def test_the_users_own_number_of_cells_is_kept():
    assert compiled_of(study()).problem.may_refine
    assert not compiled_of(study(Coarse(cells=60))).problem.may_refine
    for name in ("rotifer", "cell-rates"):
        assert compiled_of(Study(name)).problem.may_refine, name
        assert not compiled_of(Study({"name": name, "cells": 200})).problem.may_refine, name
    assert not compiled_of(Study("monod")).problem.may_refine


@pytest.mark.parametrize(
    ("model", "refinements", "message"),
    [
        ("monod", 1, "no grid to refine"),
        ("rotifer", 6, "12,800 cells"),
        ("rotifer", -1, "a whole number from 0 to 6"),
    ],
)
def test_refinements_that_cannot_be_made_are_refused(tmp_path, model, refinements, message):
    text = f'format = 1\n[model]\nname = "{model}"\n[solver]\nrefinements = {refinements}\n'
    (tmp_path / "jar.toml").write_text(text)
    with pytest.raises(InputError, match=rf"jar.toml: \[solver\].*{message}"):
        Study.from_file(tmp_path / "jar.toml")


def test_a_simulation_refines_its_grid_until_a_finer_one_agrees():
    class Narrow(Spreading):
        cells: int = 10

    result = debjax.simulate(Study(Narrow()), [0.0, 2.0])
    check = result.summary["grid_check"]
    assert result.warnings == [] and check["refinements"] > 0
    assert len(result.summary["edges"]["n"]) - 1 == check["cells"] == 10 * 2 ** check["refinements"]
    kept = debjax.simulate(Study(Narrow(cells=11)), [0.0, 2.0])
    assert [finding["code"] for finding in kept.summary["findings"]] == ["run-depends-on-grid"]


def test_a_posterior_is_that_of_the_fine_grid_and_can_be_resumed(tmp_path):
    debjax.sample(study(), max_draws=30, out=tmp_path, progress=False)
    result = debjax.sample(study(), out=tmp_path, progress=False)
    summary, (best, sd) = result.summary, exact_estimate()
    assert summary["resumed"] and result.warnings == []
    assert (summary["sampler"], summary["grid_check"]["refinements"]) == ("metropolis", 1)
    assert summary["parameters"]["r"]["mean"] == pytest.approx(best, abs=0.4 * sd)
    assert summary["parameters"]["r"]["sd"] == pytest.approx(sd, rel=0.15)


def test_a_fitted_correction_takes_one_normal_distribution_to_a_narrower_one():
    wide = stats.multivariate_normal([1, -200], [[4, 30], [30, 900]], seed=0)
    narrow = stats.multivariate_normal([2, -190], [[1, 5], [5, 400]])
    points = wide.rvs(400)
    values = narrow.logpdf(points) - wide.logpdf(points)
    correction = Quadratic.fitted(points, values, np.ones(400), wide.cov)
    assert np.std(values - correction(points)) < 0.02 * np.std(values)
    mean, covariance = correction.on_normal(wide.mean, wide.cov)
    np.testing.assert_allclose(mean, narrow.mean, rtol=0.01)
    np.testing.assert_allclose(covariance, narrow.cov, rtol=0.03)


def test_a_screen_that_is_wrong_leaves_the_target_invariant():
    def target(points):  # a gamma distribution of shape 3, beside a standard normal
        x, y = np.moveaxis(points, -1, 0)
        return stats.gamma.logpdf(x, 3) - y**2 / 2, np.zeros(x.shape, bool)

    def screen(points):
        return -((points - [2.5, 0.7]) ** 2 / [10, 4]).sum(-1), np.zeros(points.shape[:-1], bool)

    rng, count = np.random.default_rng(0), 4000
    mixture = uniform_mixture(np.diag([12.0, 2.0]), 1)
    proposals = Proposals(mixture, np.array(0.5), np.array([True, False, True]), np.array(1.0))
    starts = np.column_stack([rng.gamma(3, size=count), rng.normal(size=count)])
    chains = ScreenedChains.at(starts, target, screen)
    for _ in range(6):
        chains = screened_step(target, screen, proposals, chains, rng.spawn(count))[0]
    assert (chains.points != starts).any(axis=1).mean() > 0.9
    assert stats.kstest(chains.points[:, 0], stats.gamma(3).cdf).pvalue > 0.01
    assert stats.kstest(chains.points[:, 1], "norm").pvalue > 0.01
