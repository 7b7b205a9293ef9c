"""Lets traced code tell the lowering which case is the usual one."""

from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool

# The name in a jaxpr of a test that nearly always holds.
USUAL = "debjax_usual"
# The name of such a test at which the quick version stops if it fails.
DECISIVE = "debjax_decisive"


def usually(test: Bool[Array, "*shape"], decisive: bool = False) -> Bool[Array, "*shape"]:
    """Return the `test` unchanged, with a note that it nearly always holds.

    A large `jit` with a `decisive` note is compiled twice: in full, and for the case in which all
    its notes hold. That quick version runs first, and stops at a decisive note that fails. So a
    wrong note costs time and never changes a result. XLA ignores the notes.
    """
    return checkpoint_name(test, DECISIVE if decisive else USUAL)
