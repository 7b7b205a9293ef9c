"""The findings of a summary, read back as objects."""

from collections.abc import Mapping
from typing import Any

from debjax.support.findings import Finding

UNCODED = "uncoded"
# A result that was saved before findings had codes has only their sentences. These are the two
# that a comparison of models must still recognise. They are those sentences, so never edit them.
_OLD_OPENINGS = {
    "The noise scale is far off": "noise-scale-off",
    "The model misses in runs": "residuals-correlated",
}


def findings_of(summary: Mapping[str, Any]) -> list[Finding]:
    """Give one finding for each of a summary's warnings, in the same order."""
    if "findings" in summary:
        return [Finding(**entry) for entry in summary["findings"]]
    return [
        Finding(_old_code(message), doubt=message in summary["doubts"], message=message)
        for message in summary["warnings"]
    ]


def _old_code(message: str) -> str:
    for opening, code in _OLD_OPENINGS.items():
        if message.startswith(opening):
            return code
    return UNCODED
