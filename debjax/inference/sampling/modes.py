"""Telling separate modes of a posterior from the ends of one long ridge."""

import itertools

import numpy as np
from jaxtyping import Float, Int


def label_modes(
    draws: Float[np.ndarray, "draws n"], optima: Float[np.ndarray, "optima n"]
) -> Int[np.ndarray, " draws"]:
    """Give each draw the index of its mode, numbering from the fullest.

    A draw belongs to the nearest optimum. Two optima are one mode unless the draws of both leave
    the middle of the line between them all but empty.
    """
    spread = draws.std(axis=0) + 1e-300
    draws, optima = draws / spread, optima / spread
    nearest = ((draws[None] - optima[:, None]) ** 2).sum(axis=2).argmin(axis=0)
    mode_of = np.arange(len(optima))
    for a, b in itertools.combinations(np.unique(nearest), 2):
        line = optima[b] - optima[a]
        along = (draws[(nearest == a) | (nearest == b)] - optima[a]) @ line / (line @ line)
        between = np.sum(np.abs(along - 0.5) < 0.15)
        if between >= 0.02 * min(np.sum(nearest == a), np.sum(nearest == b)):
            mode_of[mode_of == mode_of[b]] = mode_of[a]
    _, labels, sizes = np.unique(mode_of[nearest], return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes, kind="stable"))[labels]


def covariance_within_modes(
    draws: Float[np.ndarray, "draws n"], labels: Int[np.ndarray, " draws"]
) -> Float[np.ndarray, "n n"]:
    """Return the covariance of the draws about the mean of their own group."""
    means = np.array([draws[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
    offsets = draws - means[labels]
    return offsets.T @ offsets / len(draws)
