"""Every use of a part of JAX that has no promise of stability.

No other package may import `jax._src`, `jax.core`, `jax.extend` or `jax.interpreters`: the banned
imports in `pyproject.toml` hold that rule. So start here when a new version of JAX breaks debjax.
The only other code that depends on JAX's version is what reads a primitive's name and parameters
(`numerics/llvm` and `study/eager.py`), or XLA's call frames (`numerics/llvm/ffi.py`).

This file imports nothing, so that the command line can start without JAX.
"""
