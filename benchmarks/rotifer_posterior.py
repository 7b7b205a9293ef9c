"""The rotifer commands from a cold start, and their posterior beside that of a much finer grid.

The reference is by importance sampling on 1600 cells, the grid that made the synthetic data. It
shares no step with the sampler, and takes only its proposals' mean and covariance from the draws.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from race.commands import cold, run
from scipy import stats

import debjax
from debjax.inference.problem import evaluate_all
from debjax.study.study import compiled_of

STUDY = Path(__file__).parents[1] / "fitting" / "rotifer-shift" / "structured.toml"
PROPOSALS, REFINEMENTS = 600, 3


def reference(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and the sd of each parameter, and the effective size of the sample."""
    problem = compiled_of(debjax.Study.from_file(STUDY)).problem
    for _ in range(REFINEMENTS):
        problem = problem.refined()
    vectors = np.log(draws)
    proposal = stats.multivariate_t(vectors.mean(axis=0), np.cov(vectors.T), df=10, seed=0)
    points = proposal.rvs(PROPOSALS)
    log_weights = evaluate_all(problem, points).log_density - proposal.logpdf(points)
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(np.exp(points), axis=0, weights=weights)
    variance = np.average((np.exp(points) - mean) ** 2, axis=0, weights=weights)
    return mean, np.sqrt(variance), weights.sum() ** 2 / (weights**2).sum()


def main() -> None:
    seconds = np.median([cold("simulate", "rotifer").seconds for _ in range(3)])
    print(f"simulate rotifer: {seconds:.1f} s")
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        seconds, gigabytes, text = run("sample", STUDY, "--out", folder, "--json", cache=cache)
        summary, posterior = json.loads(text), debjax.load(folder).posterior["posterior"]
    print(f"sample: {seconds:.0f} s, {gigabytes:.2f} GB, warnings: {summary['warnings']}")
    print(f"{summary['draws']} draws a chain on {summary['grid_check']['cells']} cells")
    names = list(summary["parameters"])
    draws = np.column_stack([np.ravel(posterior[name]) for name in names])
    means, sds, effective = reference(draws)
    print(f"\nThe reference has an effective size of {effective:.0f}.")
    print("| | mean | sd | reference mean | sd | apart, in sd |\n" + "| --- " * 6 + "|")
    for name, own, mean, sd in zip(names, draws.T, means, sds, strict=True):
        figures = f"{own.mean():.5g} | {own.std():.2g} | {mean:.5g} | {sd:.2g}"
        print(f"| {name} | {figures} | {(own.mean() - mean) / sd:+.2f} |")


if __name__ == "__main__":
    main()
