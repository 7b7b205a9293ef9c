"""Making one warning of many of one kind."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from debjax.support.findings import Finding, listed

# Fewer warnings than this, each with numbers of its own, are easier to read apart.
_MANY = 3
_MOST_NAMED = 12
# The keys of a finding's data that say what it is about, and those that change its advice.
_SUBJECTS = ("place", "series", "function", "result", "heading", "source")
_ADVICE = ("noise", "robust_noise", "wider_noise", "side", "mark", "form")


def in_groups(findings: Sequence[Finding]) -> list[list[Finding]]:
    """Gather the findings of each kind. Those that differ only in their parameters become one."""
    alike: dict[Any, Finding] = {}
    for one in findings:
        key = (one.code, one.doubt, bool(one.parameters), repr(one.data))
        if (earlier := alike.get(key)) is not None:
            parameters = list(dict.fromkeys([*earlier.parameters, *one.parameters]))
            one = Finding(one.code, doubt=one.doubt, parameters=parameters, **one.data)
        alike[key] = one
    kinds = defaultdict(list)
    for one in alike.values():
        advice = {k: v for k, v in one.data.items() if k in _ADVICE or isinstance(v, bool)}
        kinds[one.code, one.doubt, bool(one.data.get("combinations")), repr(advice)].append(one)
    groups = []
    for kind in kinds.values():
        groups += [kind] if len(kind) >= _MANY else [[one] for one in kind]
    return groups


def also_for(others: Sequence[Finding]) -> str:
    """Write the sentence that names the other cases of a warning."""
    subjects = list(dict.fromkeys(map(_subject, others)))
    if not all(subjects):
        return f"There are {len(others)} more like it, which the summary lists under findings."
    if len(subjects) > _MOST_NAMED:
        subjects = [*subjects[:_MOST_NAMED], f"{len(subjects) - _MOST_NAMED} more"]
    is_nested = any(", " in one or " and " in one for one in subjects)
    return f"It also applies to {'; '.join(subjects) if is_nested else listed(subjects)}."


def _subject(finding: Finding) -> str:
    texts = (finding.data.get(key) for key in _SUBJECTS)
    return listed(finding.parameters) or next((one for one in texts if isinstance(one, str)), "")
