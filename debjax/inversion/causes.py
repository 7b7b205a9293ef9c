"""Why sizes may not be those of steady growth, for both the error and the warning that say so."""

CAUSES_OF_MISFIT = (
    "The culture may be out of steady growth, synchronised or mixed. Or check the sampling, the "
    "daughter fraction, the growth law, debris, and whether the sizes are diameters."
)
