"""Fit models of microbes and plankton in chemostats, with honest uncertainty.

The names listed here are the public interface. Each is imported on first use, so that the command
line starts quickly. Importing debjax switches JAX to double precision.
"""

import os
import sys

import lazy_loader

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
