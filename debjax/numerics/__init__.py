"""Time stepping and its derivatives. Nothing here knows any biology."""

import jax

jax.config.update("jax_enable_x64", True)
