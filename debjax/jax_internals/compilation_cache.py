"""Replacing the store in which JAX keeps compiled code, which has no public setting."""

from typing import Any

from jax._src import compilation_cache


def use_store(store: Any) -> None:
    """Make JAX keep compiled code in `store`, which has `get`, `put` and a `_path`.

    If a later JAX renames the function that is replaced here, it simply uses its own store.
    """
    compilation_cache.get_file_cache = lambda path: (store, path)
