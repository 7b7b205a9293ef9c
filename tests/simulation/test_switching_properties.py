"""Drawn models with switches and events, on both lowerings, against an exact solution.

Cells X grow exponentially between any two switches or events, and make a product P. So the course
can be followed exactly from each of those to the next.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import debjax
from tests.helpers.laws import assert_solves, solver, with_jacobian

PARTS = frozenset({"lag", "threshold", "pulse", "transfer", "harvest", "dose"})
TIMES = np.array([1.37, 4.11, 7.93, 12.0])


class Numbers(NamedTuple):
    lag: float  # before which nothing grows
    early: float  # the growth rate below the threshold
    late: float  # the one above it. If that is negative, X slides along the threshold
    threshold: float
    pulse_start: float
    pulse_length: float
    pulse_rate: float
    period: float  # of a transfer that keeps the share `keep` of X and P
    keep: float
    top: float  # at which X is halved, and what is taken is added to P
    dose_time: float
    dose: float  # of P


RANGES = Numbers(
    *[(0.1, 3), (0.3, 1.5), (-0.8, 0.8), (1.1, 3), (0.2, 11), (0.01, 1), (-2, 2)],
    *[(1.5, 7), (0.2, 0.9), (3.2, 6), (0.2, 11), (0.1, 3)],
)
numbers = st.builds(
    Numbers, *(st.floats(low, high).map(lambda x: round(x, 4)) for low, high in RANGES)
)


@functools.cache
def compiled(parts, backend):
    """The model with these parts. It is traced at its first call, with the `backend` then set."""

    def law(t, x, p):
        p = Numbers(*p)
        rate = jnp.where(x[0] < p.threshold, p.early, p.late) if "threshold" in parts else p.early
        if "lag" in parts:
            rate = jnp.where(t > p.lag, rate, 0.0)
        if "pulse" in parts:
            rate += p.pulse_rate * ((t > p.pulse_start) & (t < p.pulse_start + p.pulse_length))
        return rate * x[0], 0.1 * x[0]

    def events(p):
        p = Numbers(*p)
        named = {
            "transfer": debjax.Transfer(p.keep, every=p.period, medium={"x0": 0, "x1": 0}),
            "harvest": debjax.Event(
                {"x0": "x0 / 2", "x1": "x1 + x0 / 2"}, when="x0 > top", values={"top": p.top}
            ),
            "dose": debjax.Event({"x1": "x1 + dose"}, time=p.dose_time, values={"dose": p.dose}),
        }
        return [event for name, event in named.items() if name in parts]

    return with_jacobian(solver(law, [1.0, 0.0], events))


def followed(parts, p, times):
    """Return X and P at the `times`, and the shortest time from one happening to the next."""
    p = Numbers(*p)
    timed = [(time, "output") for time in times] + [(p.lag, "lag"), (p.dose_time, "dose")]
    timed += [(p.pulse_start, "pulse"), (p.pulse_start + p.pulse_length, "pulse")]
    timed += [(p.period * count, "transfer") for count in range(1, 9)]
    levels = {k: v for k, v in {"threshold": p.threshold, "harvest": p.top}.items() if k in parts}
    t, cells, product, rows, shortest = 0.0, 1.0, 0.0, [], math.inf
    for stop, kind in sorted(pair for pair in timed if pair[1] in {*parts, "output"}):
        while t < stop:
            rate = growth_rate(parts, p, (t + stop) / 2, cells)
            waits = {
                k: math.log(v / cells) / rate for k, v in levels.items() if rate and v != cells
            }
            ahead = [(wait, k) for k, wait in waits.items() if wait > 0]
            wait, reached = min([(stop - t, ""), *ahead])
            near_misses = [abs(other - wait) for other, k in ahead if k != reached]
            shortest = min(shortest, wait, *near_misses)
            product += 0.1 * cells * (math.expm1(rate * wait) / rate if rate else wait)
            t, cells = (
                (t + wait, levels[reached]) if reached else (stop, cells * math.exp(rate * wait))
            )
            if reached == "harvest":
                cells, product = cells / 2, product + cells / 2
        if kind == "transfer":
            cells, product = p.keep * cells, p.keep * product
        product += p.dose * (kind == "dose")
        rows += [(cells, product)] * (kind == "output")
    stops = np.sort([time for time, _ in timed])
    return np.transpose(rows), min(shortest, np.diff(stops).min())


def growth_rate(parts, p, t, cells):
    awake = t > p.lag or "lag" not in parts
    pulse = p.pulse_rate * ("pulse" in parts and 0 < t - p.pulse_start < p.pulse_length)
    below, above = awake * p.early + pulse, awake * p.late + pulse
    if "threshold" not in parts or cells < p.threshold:
        return below
    if cells > p.threshold or above > 0:
        return above
    return min(below, 0.0)


def check(parts, p, backend):
    # Where two things happen at once or a rate changes sign, the course has no derivative.
    assume(min(abs(p.late), abs(p.late + p.pulse_rate), abs(p.early + p.pulse_rate)) > 1e-3)
    assume(abs(p.top / 2 - p.threshold) > 1e-3)
    assume(followed(parts, p, TIMES)[1] > 1e-3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DEBJAX_BACKEND", backend)
        assert_solves(compiled(parts, backend), lambda p, t: followed(parts, p, t)[0], p, TIMES)


@pytest.mark.parametrize("backend", ["llvm", "xla"])
@settings(max_examples=60, suppress_health_check=[HealthCheck.filter_too_much])
@given(p=numbers)
def test_a_model_with_every_part(backend, p):
    check(PARTS, p, backend)


@pytest.mark.long
@pytest.mark.parametrize("backend", ["llvm", "xla"])
@settings(max_examples=10, suppress_health_check=[HealthCheck.filter_too_much])
@given(parts=st.frozensets(st.sampled_from(sorted(PARTS)), min_size=1), p=numbers)
def test_a_model_with_some_of_the_parts(backend, parts, p):
    check(parts, p, backend)
