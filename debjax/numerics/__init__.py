"""Numerical methods and their derivatives. Nothing in this package knows any biology."""

import jax

jax.config.update("jax_enable_x64", True)
