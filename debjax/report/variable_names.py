"""The names under which a posterior's file holds parameters and series."""

SAMPLE_DIMENSIONS = ("chain", "draw")


def variable_name(name: str) -> str:
    """Give the name of a parameter or a series in `posterior.nc`.

    It is the user's own name, unless ArviZ needs that for a dimension.

    Examples:
        >>> variable_name("k1"), variable_name("draw")
        ('k1', 'draw.value')
    """
    return f"{name}.value" if name in SAMPLE_DIMENSIONS else name
