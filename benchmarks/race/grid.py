"""The rotifer shift. The error is that of a grid, so each side gets one that suffices."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import rotifer_run
from rotifer_peer import TIMES, Peer

import debjax
from race.precision import Point, seconds

# The peers differentiate by these. debjax does so too, and also by all of its parameters.
PARAMETERS = ("F_m", "K", "rho", "mu_0")
SAME_FOUR = "gradient by the same four parameters"
TASKS = ("solve", "gradient", SAME_FOUR)


def stock_run(peer: Peer, factors: Any) -> Any:
    """The peer's third-order scheme in JAX, with steps capped so that its gradient is sound."""
    cells = peer.cells

    def edges(slopes: Any, counts: Any) -> tuple[Any, Any]:
        density = counts / slopes.widths
        rises = jnp.diff(density)
        upper = slopes.up[0] * rises[1:] + slopes.up[1] * rises[:-1]
        lower = slopes.down[0] * rises[:-1] + slopes.down[1] * rises[1:]
        return density + jnp.pad(upper, 1), density - jnp.pad(lower, 1)

    def rates(t: Any, y: Any, D: Any) -> Any:
        (A,), n, eggs = jnp.split(y, [1, cells + 1])
        fed = factors[0] * A / (2 * factors[1] + A)
        net = 1e-5 * fed * peer.ration - factors[2] * peer.upkeep
        plenty = (jnp.maximum(net, 0) / 0.006) ** 4
        laid = net * peer.maturity * plenty / (1 + plenty)
        speed, (upper, lower) = net[:cells] - laid[:cells], edges(peer.masses, n)
        flux = jnp.append(jnp.minimum(speed, 0) * lower, 0)
        flux += jnp.pad(jnp.maximum(speed[1:], 0) * upper[:-1], 1)
        loss = 0.002 * factors[3] + 0.03 / (1 + (A / 1.5) ** 2) + D
        ageing = edges(peer.ages, eggs)[0][:-1]
        ageing = jnp.hstack([(laid[cells:] * n).sum() / peer.egg_mass, ageing, 0])
        return jnp.hstack(
            [
                D * (75 - A) - 2e-5 * fed * (peer.ration[cells:] * n).sum(),
                -jnp.diff(flux) - loss * n + (peer.hatching * eggs).sum() * peer.hatchlings,
                -jnp.diff(ageing) - (peer.hatching + 0.001 + D) * eggs,
            ]
        )

    y, rows = jnp.asarray(peer.start), []
    for t0, t1, D in ((0, 500, 0.05), (500, 1000, 0.02)):
        times = np.union1d(TIMES[(t0 < TIMES) & (t1 >= TIMES)], [t1])
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Bosh3(),
            t0,
            t1,
            None,
            y,
            jnp.asarray(D),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-3, 1e-4, dtmax=40 / peer.cells),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=4096),
            max_steps=4096,
            throw=False,
        ).ys
        y, rows = ys[-1], [*rows, ys[np.isin(times, TIMES)]]
    A, n, eggs = jnp.split(jnp.vstack(rows), [1, cells + 1], axis=1)
    return jnp.column_stack([A, n.sum(axis=1), eggs.sum(axis=1), n @ peer.centres])


def own_run(factors: Any) -> Any:
    """debjax's run, with the same parameters multiplied by the same factors as in `stock_run`."""

    def chosen(model: Any) -> list[Any]:
        return [getattr(model.population, name) for name in PARAMETERS]

    model = debjax.model("rotifer")
    return rotifer_run.shift(eqx.tree_at(chosen, model, [*(jnp.stack(chosen(model)) * factors)]), 1)


def points(cold: dict[str, float]) -> tuple[list[Point], float]:
    """Also the error allowed, which is debjax's at its defaults."""
    own, ones = [], jnp.ones(len(PARAMETERS))
    cold["debjax"] = seconds(lambda: own.extend(rotifer_run.own_calls(1)))
    allowed = rotifer_run.error(own[0]())
    found = rotifer_run.best_peer(allowed, graded=True, limited=False)
    assert found is not None
    how, scipy = found
    peers = (Peer(cells, graded=True, limited=False) for cells in (220, 240, 280))
    peer = next(p for p in peers if rotifer_run.error(stock_run(p, ones)) <= allowed)
    jax.clear_caches()
    stock = jax.jit(functools.partial(stock_run, peer))
    slope = jax.jit(jax.grad(lambda factors: jnp.log(stock_run(peer, factors)).sum()))
    cold["diffrax"] = seconds(lambda: jax.block_until_ready((stock(ones), slope(ones))))
    rise = (jnp.log(stock(ones.at[0].add(1e-4)) / stock(ones.at[0].add(-1e-4)))).sum() / 2e-4
    sound = abs(slope(ones)[0] / rise - 1) < 0.01
    stock_how, stock_error = f"{peer.cells} cells, Bosh3", rotifer_run.error(stock(ones))
    four = jax.jit(jax.grad(lambda factors: jnp.log(own_run(factors)).sum()))
    np.testing.assert_allclose(four(ones), slope(ones), rtol=0.05)
    calls = [
        ("debjax", "its defaults", "solve", allowed, own[0]),
        ("debjax", "its defaults", "gradient", allowed, own[1]),
        ("SciPy", how, "solve", 0.0, scipy),
        ("SciPy", "differences", "gradient", 0.0, lambda: [scipy() for _ in (0, *PARAMETERS)]),
        ("diffrax", stock_how, "solve", stock_error, lambda: stock(ones)),
        ("diffrax", stock_how, "gradient", stock_error if sound else np.inf, lambda: slope(ones)),
    ]
    calls += [
        ("debjax", "its defaults", SAME_FOUR, allowed, lambda: four(ones)),
        (*calls[-1][:2], SAME_FOUR, *calls[-1][3:]),
    ]
    waited = [(*row[:4], lambda call=row[4]: jax.block_until_ready(call())) for row in calls]
    return [Point(*row[:4], seconds(row[4]), row[4]) for row in waited], allowed
