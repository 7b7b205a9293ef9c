import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from debjax.cli.code_cache import CodeCache

COMPILE = """
from debjax.cli import code_cache
with code_cache.in_use():
    import jax, numpy
    jax.monitoring.register_event_listener(lambda event, **_: print(event))
    assert jax.jit(lambda x: 2 * x + 1)(numpy.ones(3)).tolist() == [3, 3, 3]
"""
LOWER = """
from debjax.cli import code_cache
with code_cache.in_use():
    import numpy
    from debjax.numerics.llvm import engine, host_function
    generate = engine._object_code
    engine._object_code = lambda text: print("compiled") or generate(text)
    assert host_function(lambda x: 2 * x + 1, numpy.ones(3))(numpy.ones(3)).tolist() == [3, 3, 3]
"""


def compile_with(script=COMPILE, **environment):
    """What was compiled, in a process that says nothing on standard error."""
    own = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION_CACHE")}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=own | environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_a_damaged_entry_is_replaced_in_silence_and_the_folder_is_kept_within_its_limit(tmp_path):
    folder = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    assert "cache_misses" in compile_with(**folder)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    (tmp_path / "old-cache").write_bytes(bytes(1_000_000))
    assert "cache_misses" in compile_with(**folder, JAX_COMPILATION_CACHE_MAX_SIZE="1000000")
    assert list(tmp_path.iterdir()) == [entry]
    assert "cache_hits" in compile_with(**folder)


def test_damaged_machine_code_is_never_run(tmp_path):
    folder = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    assert compile_with(LOWER, **folder).count("compiled") == 2  # the function, and its loop
    entry = max(tmp_path.iterdir())
    entry.write_bytes(entry.read_bytes()[:100] + bytes(50) + entry.read_bytes()[150:])
    assert compile_with(LOWER, **folder).count("compiled") == 1
    assert compile_with(LOWER, **folder) == ""


def test_the_entries_that_were_used_longest_ago_go_first(tmp_path):
    cache = CodeCache(tmp_path, limit=25)
    for age, key in enumerate("abcd"):
        cache.put(key, bytes(10))
        os.utime(tmp_path / f"{key}-cache", (age, age))
    (tmp_path / "notes.txt").write_bytes(bytes(100))
    assert cache.get("a") == bytes(10)
    cache.trim()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "d-cache", "notes.txt"]


def test_users_of_one_folder_see_a_whole_entry_or_none(tmp_path):
    values = [bytes([i]) * 100_000 for i in range(4)]

    def use(value):
        cache, seen = CodeCache(tmp_path, limit=150_000), set()
        for turn in range(60):
            cache.put(f"key{turn % 3}", value)
            seen.add(cache.get(f"key{(turn + 1) % 3}"))
            cache.trim()
        return seen

    with ThreadPoolExecutor(len(values)) as pool:
        assert set().union(*pool.map(use, values)) <= {None, *values}


def test_a_folder_that_has_been_deleted_only_keeps_nothing(tmp_path):
    cache = CodeCache(tmp_path / "gone", math.inf)
    cache.put("key", b"code")
    cache.trim()
    assert cache.get("key") is None
