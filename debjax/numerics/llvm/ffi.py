"""Lets XLA call a kernel, through its foreign function interface and with no compiler at hand.

A handler reads XLA's call frame at the offsets that `xla/ffi/api/c_api.h` fixes. So the version of
that header is checked, and one call is tried, before any kernel is relied on.
"""

import ctypes
import functools
import math
import re
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from debjax.jax_internals.tracing import outside_any_trace
from debjax.numerics.llvm import engine
from debjax.numerics.llvm.assembly import NAME
from debjax.numerics.llvm.kernel import Batching, BatchProgram, ScalarProgram

# The version of the interface that the handlers are written for.
_MAJOR = 0
_MINOR = 5
# Offsets in bytes within XLA_FFI_CallFrame.
_EXTENSION = 8
_ARGUMENT_COUNT = 56
_ARGUMENTS = 72
_RESULT_COUNT = 96
_RESULTS = 112
# Offsets within the frame's metadata extension.
_EXTENSION_TYPE = 8
_METADATA = 24
# The offset of the version within the metadata.
_VERSION = 24
# The offset of the address of the data within a buffer.
_DATA = 24
# The type of the extension by which XLA asks for the metadata.
_METADATA_TYPE = 1

_lock = threading.Lock()
_registered: set[str] = set()


def call(program: BatchProgram, batching: Batching, shape: Sequence[int], *args: Any) -> list[Any]:
    """Run a program over a batch of this `shape`, as one operation of XLA's."""
    results = [jax.ShapeDtypeStruct((*shape, *x.shape), x.dtype) for x in program.jaxpr.out_avals]
    kernel = program.kernel(batching, math.prod(shape))
    wanted = len(results)
    if program.scratch_bytes:
        results.append(jax.ShapeDtypeStruct((program.scratch_bytes,), np.uint8))
    target = engine.compiled_text(_handler(kernel, 1 + len(args), len(results)))
    with _lock:
        if target not in _registered:
            code = ctypes.cast(engine.address(target), ctypes.CFUNCTYPE(None))
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(code), platform="cpu")
            _registered.add(target)
    return list(jax.ffi.ffi_call(target, results)(np.array(shape, np.int64), *args))[:wanted]


def _handler(kernel: str, arguments: int, results: int) -> str:
    """Return the IR of a handler that tells XLA its version, or hands the buffers to the kernel."""

    def field(name: str, kind: str, record: str, offset: int) -> str:
        place = f"%{name}.at = getelementptr i8, ptr %{record}, i64 {offset}"
        return f"{place}\n%{name} = load {kind}, ptr %{name}.at"

    copies = []
    buffers = [("given", i) for i in range(arguments)] + [("wanted", i) for i in range(results)]
    for slot, (side, index) in enumerate(buffers):
        copies += [
            field(f"buffer{slot}", "ptr", side, 8 * index),
            field(f"data{slot}", "ptr", f"buffer{slot}", _DATA),
            f"%slot{slot} = getelementptr ptr, ptr %addresses, i64 {slot}",
            f"store ptr %data{slot}, ptr %slot{slot}",
        ]
    return f"""
declare void @{kernel}(ptr, ptr)
define ptr {NAME}(ptr %frame) nounwind {{
%addresses = alloca ptr, i32 {len(buffers)}
{field("extension", "ptr", "frame", _EXTENSION)}
%extended = icmp ne ptr %extension, null
br i1 %extended, label %inspect, label %check
inspect:
{field("type", "i32", "extension", _EXTENSION_TYPE)}
%asked = icmp eq i32 %type, {_METADATA_TYPE}
br i1 %asked, label %answer, label %check
answer:
{field("metadata", "ptr", "extension", _METADATA)}
%version = getelementptr i8, ptr %metadata, i64 {_VERSION}
store <2 x i32> <i32 {_MAJOR}, i32 {_MINOR}>, ptr %version, align 4
br label %done
check:
{field("arguments", "i64", "frame", _ARGUMENT_COUNT)}
{field("results", "i64", "frame", _RESULT_COUNT)}
%first = icmp eq i64 %arguments, {arguments}
%second = icmp eq i64 %results, {results}
%understood = and i1 %first, %second
br i1 %understood, label %run, label %done
run:
{field("given", "ptr", "frame", _ARGUMENTS)}
{field("wanted", "ptr", "frame", _RESULTS)}
{"\n".join(copies)}
call void @{kernel}(ptr %addresses, ptr null)
br label %done
done:
ret ptr null
}}"""


@functools.cache
def version_obstacle() -> str | None:
    """Return why this JAX's interface is not the one that the handlers know, or `None`."""
    try:
        major, minor = _version()
    except (OSError, KeyError):
        return "this JAX does not say which foreign function interface it has"
    # A later minor version only adds fields at the ends of the records.
    if major != _MAJOR or minor < _MINOR:
        return f"this JAX has version {major}.{minor} of the foreign function interface"
    return None


@functools.cache
def passes_self_test() -> bool:
    """Return whether XLA gets the right answer from a small kernel. It is tried once."""
    x = np.array([0.5, 3.0, 7.0])
    try:
        with outside_any_trace():  # this may be asked in the middle of a trace
            program = ScalarProgram.traced(lambda x: jax.lax.tanh(x) * 2, x[0])[0]
            found = jax.jit(functools.partial(call, program, ((True,),), x.shape))(x)[0]
            return bool(np.allclose(found, 2 * np.tanh(x)))
    except Exception:  # whatever went wrong, XLA's own code still works
        return False


def _version() -> tuple[int, int]:
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text()
    numbers = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    return int(numbers["MAJOR"]), int(numbers["MINOR"])
