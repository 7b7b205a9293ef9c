"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. Unless it is `OK`, every value of the solve is NaN."""

    OK = 0
    INVALID_INPUT = 1
    STEP_LIMIT = 2
    STALLED = 3
    NO_STEADY_STATE = 4
    UNSTABLE = 5

    @property
    def reason(self) -> str:
        """The status in words."""
        return _REASONS[self]


_REASONS = {
    Status.OK: "the solve succeeded",
    Status.INVALID_INPUT: "a parameter, starting value or dose is outside its allowed range",
    Status.STEP_LIMIT: "the solver ran out of steps",
    Status.STALLED: (
        "the solver's step shrank to nothing, because a state blew up, a positive state was "
        "driven below zero, or a rate was not a number"
    ),
    Status.NO_STEADY_STATE: (
        "the model does not settle at one steady state: it cycles, grows without end, or stops "
        "wherever it happens to be, as a batch does"
    ),
    Status.UNSTABLE: "the steady state is unstable, so the culture would oscillate about it",
}
