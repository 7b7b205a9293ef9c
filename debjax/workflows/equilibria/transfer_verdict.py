"""The sentences that say what a culture does under transfers, and what would wash it out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from debjax.support.findings import listed

type Entry = Mapping[str, Any]


def cycle_verdict(fields: Entry, shown: Sequence[str], unit: str) -> list[str]:
    """Sum up the cycles. `shown` are the states to quote, and `unit` is that of time."""
    cycles, unit = fields["cycles"], f" {unit}" if unit else ""
    noun = fields["routine"]["kind"]
    stable = sum(one["stable"] for one in cycles)
    count = "1 repeating cycle" if len(cycles) == 1 else f"{len(cycles)} repeating cycles"
    sentences = [f'The regime is "{fields["regime"]}": {count}, {stable} stable.']
    for number, cycle in enumerate(cycles, 1):
        if cycle["reached"]:
            sentences.append(_fate(number, cycle, fields, shown, unit))
            sentences += [_stability(cycle), *_gains(cycle)]
    for name, limits in fields["washout"].items():
        sentences += _washout(name, limits, fields, noun, unit)
    return sentences


def _fate(number: int, cycle: Entry, fields: Entry, shown: Sequence[str], unit: str) -> str:
    noun, period = fields["routine"]["kind"], f"{cycle['period']:.4g}{unit}"
    if cycle["invasion"] and not cycle["present"]:
        return f"From its inoculum, the culture ends with nothing alive, as in cycle {number}."
    start = f"From its inoculum, the culture settles into cycle {number}"
    names = [name for name in shown if name not in cycle["invasion"] and name in cycle["after"]]
    lost = f" It has no {listed(list(cycle['invasion']))}." if cycle["invasion"] else ""
    if cycle["turns"] > 1:
        spans = [
            f"{k} ranges from {cycle['range'][k][0]:.4g} to {cycle['range'][k][1]:.4g}"
            for k in names
        ]
        repeats = f"which repeats only after {cycle['turns']} {noun}s ({period})"
        return f"{start}, {repeats}: {listed(spans)}.{lost}"
    changes = [f"{k} goes from {cycle['after'][k]:.4g} to {cycle['before'][k]:.4g}" for k in names]
    return f"{start}: in the {period} from one {noun} to the next, {listed(changes)}.{lost}"


def _stability(cycle: Entry) -> str:
    largest = max((math.hypot(*parts) for parts in cycle["multipliers"]), default=0.0)
    if cycle["stable"]:
        share = f"{100 * largest:.3g}% of its size" if largest > 1e-6 else "next to nothing"
        return f"That cycle is stable: each time round, a small disturbance shrinks to {share}."
    if cycle["attracts"] and cycle["invadable"]:
        invaders = [name for name, factor in cycle["invasion"].items() if factor > 1]
        return f"That lasts only until {' or '.join(invaders)} gets in, which would multiply."
    if largest > 1.001:
        return "That cycle is unstable: the least disturbance would lead away from it."
    return "That cycle is neutral: a small disturbance neither grows nor dies out."


def _gains(cycle: Entry) -> list[str]:
    return [
        f"{name} is a running total, which changes by {gain:.4g} each time round."
        for name, gain in cycle["gain"].items()
        if gain
    ]


def _washout(name: str, limits: Entry, fields: Entry, noun: str, unit: str) -> list[str]:
    """Say what washes one species out or, if it washes out now, what would keep it."""
    resident, persists = fields["cycles"][limits["cycle"]], limits["multiplier"] > 1
    subject = name
    if resident["present"]:
        subject = f"Living on {listed(resident['present'])}, {name}"
    elif len(fields["washout"]) > 1:
        subject = f"On its own, {name}"
    bands, clauses = limits.get("intervals", {}), []
    if math.isfinite(limits["keep"]):
        side = "less" if persists else "more"
        clauses.append(
            f"if each {noun} keeps {side} than {limits['keep']:.4g} of it "
            f"({_dilution(limits['keep'])}{_interval(bands.get('keep'))}; it now keeps "
            f"{limits['keep_now']:.4g})"
        )
    if math.isfinite(limits["every"]):
        side = "less" if persists == limits["every_is_least"] else "more"
        clauses.append(
            f"if the {noun}s are {side} than {limits['every']:.4g}{unit} apart "
            f"(now {fields['routine']['every']:.4g}{_interval(bands.get('every'))})"
        )
    either = ", or ".join(clauses)
    lasts = [f"keep = {limits['established_keep']:.4g}"] if limits["established_keep"] else []
    if limits["established_every"]:
        lasts.append(f"an interval of {limits['established_every']:.4g}{unit}")
    if lasts:
        subject += ", when it is scarce,"
    if persists and clauses:
        first = f"{subject} washes out {either}."
    elif persists:
        first = f"{subject} multiplies {limits['multiplier']:.3g}-fold each time round, if scarce."
    else:
        share = f"only {100 * limits['multiplier']:.3g}% of it is left each time round"
        first = f"{subject} washes out: {share}." + (
            f" It would persist {either}." if either else ""
        )
    if not lasts:
        return [first]
    return [first, f"An established culture of it lasts as far as {' or '.join(lasts)}."]


def _dilution(keep: float) -> str:
    fold = float(f"{1 / keep:.3g}")
    return (
        f"a dilution of 1 in {fold:,.0f}" if 100 <= fold < 1e12 else f"a dilution of 1 in {fold:g}"
    )


def _interval(band: Sequence[float] | None) -> str:
    if band is None:
        return ""
    ends = [f"{end:.3g}" if math.isfinite(end) else "open" for end in band]
    return f"; 95% interval {' to '.join(ends)}"
