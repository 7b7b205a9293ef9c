"""The programs of the how-to pages run, and recover the truth behind their synthetic data."""

import re

import jax
import numpy as np
import pytest

from tests.helpers.paths import ROOT


def python_blocks(page):
    text = (ROOT / "docs" / "how-to" / page).read_text(encoding="utf-8")
    return re.findall("```python\n(.*?)```", text, re.DOTALL)


def run(*blocks):
    scope = {"__name__": "__main__"}
    exec("\n".join(blocks), scope)
    return scope


def assert_covers(draws, truth, largest_sd):
    """The truth is within four standard deviations of the draws, which are not just the prior."""
    assert np.all(np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0))
    assert np.all(draws.std(axis=0) < largest_sd)


HIERARCHICAL, NEURAL, OTHER_SAMPLER = python_blocks("recipes.md")


def test_the_hierarchical_model_recovers_both_levels():
    scope = run(HIERARCHICAL)
    draws = scope["draws"]
    assert_covers(draws["rate"], scope["true_rates"], largest_sd=0.02)
    assert_covers(draws["typical"], 0.5, largest_sd=0.04)
    assert_covers(draws["slope"], -0.3, largest_sd=0.1)


def test_the_network_learns_the_growth_law():
    scope = run(NEURAL)
    substrate = np.linspace(1, 18, 35)
    truth = 0.8 * substrate / (3 + substrate + substrate**2 / 8)
    np.testing.assert_allclose(jax.vmap(scope["law"])(substrate), truth, rtol=0.06)
    assert np.sqrt(scope["loss"]) < 0.025  # the noise is 0.02


def test_another_optimiser_and_sampler_recover_the_parameters():
    scope = run(OTHER_SAMPLER)
    for name, truth in {"mu_m1": 0.5, "y_m1": 0.4}.items():
        assert scope["peak"][name] == pytest.approx(truth, rel=0.02)
        assert_covers(scope["draws"][name], truth, largest_sd=0.01)


def test_the_page_on_jax_does_what_its_comments_say():
    scope = run(*python_blocks("jax.md"))
    assert scope["values"] == pytest.approx({"y_m1": 0.4, "m1": 0.02})
    assert scope["total"] == pytest.approx(float(scope["value"]))
    assert scope["by_point"]["x1"].shape == (5,)
    assert np.isfinite(scope["log_density"])
    assert scope["terms"].shape == (100, 5)
