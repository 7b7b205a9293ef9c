"""Choosing among the reads of a file, such as an optical density and a fluorescence."""

import dataclasses
import re
from collections.abc import Sequence

from debjax.errors import InputError
from debjax.support.advice import option
from debjax.support.findings import Finding, listed
from debjax.tables.plates.traces import TraceBlock
from debjax.tables.plates.wells import key_of
from debjax.tables.rows import folded

_DERIVED = re.compile(
    r"blank|correct|average|mean|ratio|delta|normali[sz]ed|difference|smooth|curve|pathlength"
)
_OF_LIGHT = re.compile(r"fluo|lum|[gryc]fp|cherry|rfu|rlu|\bfi\b|\d{3}\S*\s*[,/]\s*\d{3}")
_OF_DENSITY = re.compile(
    r"(?<![a-z])(?:od|o\.d\.|abs|absorbance|optical.density|turbidity)(?![a-z])"
)
# Growth is followed by light that cells scatter, and that the medium does not absorb.
_SHORTEST, _LONGEST = 540, 750


def with_distinct_reads(blocks: Sequence[TraceBlock]) -> list[TraceBlock]:
    """Number the reads of one page that have the same name and the same wells."""
    seen: dict[tuple[str, str], set[str]] = {}
    distinct = []
    for block in blocks:
        wells = {key_of(trace.name) for trace in block.traces}
        name, count = block.read, 1
        while seen.setdefault((block.plate, name), set()) & wells:
            count += 1
            name = f"{block.read or 'read'} #{count}"
        seen[block.plate, name] |= wells
        distinct.append(dataclasses.replace(block, read=name))
    if any(block.read for block in distinct):
        return [dataclasses.replace(one, read=one.read or "read #1") for one in distinct]
    return distinct


def is_density(name: str) -> bool:
    """Tell whether a read's name shows it to be an optical density that follows growth.

    Examples:
        >>> [is_density(one) for one in ("Read 2:600", "OD", "Blank 600", "OD420", "GFP:485,600")]
        [True, True, False, False, False]
    """
    text = folded(name)
    if _DERIVED.search(text) or _OF_LIGHT.search(text):
        return False
    if lengths := re.findall(r"(?<!\d)\d{3}(?!\d)", text):
        return all(_SHORTEST <= int(one) <= _LONGEST for one in lengths)
    return bool(_OF_DENSITY.search(text))


def chosen_read(
    blocks: Sequence[TraceBlock], wanted: str | None, source: str
) -> tuple[str, list[Finding]]:
    """Choose one of a file's reads: the `wanted` one, the only one, or the only density."""
    kinds = {block.read: block.kind or block.read for block in blocks}
    names = list(kinds)
    quoted = listed([f'"{name}"' for name in names[:20]])
    if wanted is not None:
        if names == [""]:
            raise InputError(f"{source} has one read, with no name. Leave out {option('read')}.")
        part = re.compile(rf"(?<![^\W_]){re.escape(folded(wanted))}(?![^\W_])")
        within = [name for name in names if part.search(folded(name))]
        for found in (
            [name for name in names if name == wanted],
            [name for name in names if folded(name) == folded(wanted)],
            within,
            [name for name in within if not _DERIVED.search(folded(name))],
        ):
            if len(found) == 1:
                return found[0], []
        raise InputError(
            f'{source} has no one read "{wanted}". It has {quoted}. Give one of them in full, as '
            f"in {option('read', (within or names)[0])}."
        )
    if len(names) == 1:
        return names[0], []
    densities = [name for name in names if is_density(kinds[name])]
    if len(densities) != 1:
        raise InputError(
            f"{source} has the reads {quoted}. Say which to take, as in "
            f"{option('read', (densities or names)[0])}."
        )
    others = [name for name in names if name != densities[0]]
    return densities[0], [Finding("plate-read-chosen", read=densities[0], others=others)]
