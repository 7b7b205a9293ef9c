"""Arranges a problem so that its compiled code depends on its kind and not on its size.

Experiments that differ only in their numbers, in which estimates they read, or in what was measured
are *alike*. They become one stack, which is compiled once and solved side by side.

| File | Job |
| --- | --- |
| `anonymous` | Takes from an experiment the names in which alike ones may differ. |
| `joining` | Does the same for a series, and joins alike series end to end. |
| `choices` | Joins series whose formulas differ, if there are many. |
| `arranging` | Makes the blocks of alike experiments, with equal shapes. |
| `stacks` | Finds the alike experiments, and records where each part has gone. |
"""

from debjax.inference.stacking.stacks import Stack, Stacking, stack_up

__all__ = ["Stack", "Stacking", "stack_up"]
