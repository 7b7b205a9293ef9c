"""The Dent posterior, as another solver and sampler found it."""

import numpy as np

# From 3.2 million random-walk steps with another solver: the mean and sd of each logarithm.
POSTERIOR = {
    "k1": (-7.469, 0.918),
    "j1": (-0.500, 0.119),
    "g1": (0.670, 0.261),
    "m1": (-5.427, 0.789),
    "kE1": (0.056, 0.214),
    "k2": (-1.639, 0.209),
    "j2": (-1.435, 0.133),
    "g2": (2.303, 0.544),
    "m2": (-2.364, 0.086),
    "kE2": (1.344, 0.514),
    "sd.glucose": (-3.483, 0.099),
    "sd.bacteria": (-1.278, 0.069),
    "sd.amoebae": (-2.178, 0.104),
}


def faults(draws):
    """Where a mean is 0.2 standard deviations out, or one of those 15%, or the second lobe."""
    found = []
    for name, (mean, sd) in POSTERIOR.items():
        logs = np.log(np.ravel(draws[name]))
        if abs(logs.mean() - mean) > 0.2 * sd or abs(logs.std() / sd - 1) > 0.15:
            found.append(f"{name} is {logs.mean():.3f} with sd {logs.std():.3f}")
    lobe = float((draws["j1"] > 0.67).mean())
    return found + [f"the lobe holds {lobe:.0%}"] * (not 0.12 < lobe < 0.28)
