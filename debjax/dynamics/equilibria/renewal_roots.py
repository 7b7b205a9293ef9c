"""The leading roots of a renewal equation's characteristic function, and whether any grows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from debjax.dynamics.equilibria.spectrum import in_order
from debjax.models.renewal import Renewal

# Roots are sought up to so many cycles in a generation. The ages resolve no faster one.
_CYCLES = 4
_STARTS = 24
_STEPS = 25
_FREQUENCIES = 256
# Further to the left than this share of the dilution rate, the oldest ages would dominate the sums.
_LEFTMOST = 0.8


class RenewalRoots(NamedTuple):
    """The roots that were found, by falling real part, and whether every disturbance dies out."""

    roots: Complex[np.ndarray, " roots"]
    stable: bool


def is_damped(renewal: Renewal) -> bool:
    """Say, by Nyquist's criterion, whether no root has a positive real part."""
    # The function turns fastest at low frequencies.
    frequencies = _fastest(renewal) * np.linspace(0, 1, _FREQUENCIES) ** 2
    angles = np.unwrap(np.angle(renewal.characteristic(1j * frequencies)))
    return bool(abs(angles[0]) < 1 and abs(angles[-1]) < np.pi)


def leading_roots(renewal: Renewal) -> RenewalRoots:
    """Find roots by the secant method, from along the imaginary axis."""
    fastest = _fastest(renewal)
    left, right = -_LEFTMOST * float(renewal.loss), 300 / float(np.max(renewal.ages))
    before = 1j * fastest * np.linspace(0, 1, _STARTS) ** 1.5
    now, old = before + 1e-3 * fastest, renewal.characteristic(before)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            new = renewal.characteristic(now)
            step = np.nan_to_num(new * (now - before) / (new - old), posinf=0.0, neginf=0.0)
            step /= np.maximum(1, 10 * np.abs(step) / fastest)
            before, old, now = now, new, now - step
            now = np.clip(now.real, left, right) + 1j * now.imag
    found = now[(np.abs(renewal.characteristic(now)) < 1e-8) & (np.abs(now.imag) < fastest)]
    near, roots = 1e-5 * fastest, []
    for root in found:
        if all(abs(root - other) > near for other in roots):
            roots += [root, root.conjugate()] if abs(root.imag) > near else [complex(root.real)]
    ordered = in_order(np.array(roots, complex))
    return RenewalRoots(ordered, is_damped(renewal) and bool((np.real(ordered) < 0).all()))


def _fastest(renewal: Renewal) -> float:
    return 2 * np.pi * _CYCLES / float(renewal.generation)
