"""Solves a system that has switches or events, and differentiates through their times.

Each step holds every switch in one mode, so that it sees a smooth system. A step that passes a
switch is taken again, to end on it. The solve is then a sequence of three kinds of update.

| File | Job |
| --- | --- |
| `surfaces` | The system's rates and margins in a given mode, with any sliding. |
| `steppers` | The method of a step: stiff in log states, or explicit on a grid. |
| `updates` | The three updates, which are all that is differentiated. |
| `state` | What is kept from one update to the next. |
| `crossings` | Where in a step a margin passes 0. |
| `layers` | The error of steps through the fast transient that may follow an event. |
| `stepping`, `transitions` | The choice of the next step, and of the mode after a switch. |
| `loop`, `plan` | The loop over updates, and its adjoint. |
"""

from debjax.numerics.hybrid.plan import hybrid_solve
from debjax.numerics.hybrid.steppers import RaveledSystem
from debjax.numerics.hybrid.surfaces import layout_of

__all__ = ["RaveledSystem", "hybrid_solve", "layout_of"]
