"""Turns LLVM IR into machine code for this processor, which stays for the life of the process."""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any, Protocol

from debjax.numerics.llvm.assembly import NAME, Function

# In lines. The time to allocate registers well grows with the square of a function's length.
_LONGEST_OPTIMISED = 12_000
_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
_lock = threading.Lock()
_addresses: dict[str, int] = {}


class Store(Protocol):
    """Keeps compiled code between processes."""

    def get(self, key: str) -> bytes | None:
        """Return the entry, if there is one."""
        ...

    def put(self, key: str, value: bytes) -> None:
        """Add an entry, or replace it."""
        ...


_store: Store | None = None


def compiled(function: Function, lanes: int) -> str:
    """Compile a function and all that it calls, and return its symbol."""
    if lanes not in function.symbols:
        text = function.text(lanes, lambda callee: compiled(callee, lanes))
        function.symbols[lanes] = compiled_text(text)
    return function.symbols[lanes]


def compiled_text(text: str) -> str:
    """Compile a module that defines `NAME`, and return its symbol.

    The symbol is a digest of the text. So equal code is compiled once, and a program in XLA's
    cache can only ever call the code that it was compiled with.
    """
    import llvmlite.binding as llvm

    symbol = f"debjax_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if symbol not in _addresses:
            engine, key = _linker(), f"{symbol}-{_processor()}"
            if (code := _stored(key)) is None:
                code = _object_code(text.replace(NAME, f"@{symbol}"))
                if _store is not None:
                    _store.put(key, hashlib.sha256(key.encode() + code).digest() + code)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _addresses[symbol] = engine.get_function_address(symbol)
    return symbol


def keep_code_in(store: Store | None) -> None:
    """From now on, look for compiled code in this store, and add to it."""
    global _store
    _store = store


def _stored(key: str) -> bytes | None:
    """Return the cached code for a key, if it is there and its checksum is right.

    An entry begins with its checksum, since damaged machine code would crash the process.
    """
    entry = b"" if _store is None else _store.get(key) or b""
    checksum, code = entry[:32], entry[32:]
    return code if checksum == hashlib.sha256(key.encode() + code).digest() else None


def _object_code(text: str) -> bytes:
    import llvmlite.binding as llvm

    machine = _generator(optimising=text.count("\n") <= _LONGEST_OPTIMISED)
    with llvm.parse_assembly(text) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


@functools.cache
def _processor() -> str:
    """Return a digest of what machine code is made for, since computers may share a home folder."""
    import llvmlite.binding as llvm

    features = llvm.get_host_cpu_features().flatten()
    facts = llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvm.llvm_version_info
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def address(symbol: str) -> int:
    """Return where the code of a compiled function begins."""
    return _addresses[symbol]


def in_python(symbol: str) -> Callable[[Any, None], None]:
    """Return a compiled kernel as a Python function of a pointer to its list of addresses."""
    return _KERNEL(address(symbol))


@functools.cache
def obstacle() -> str | None:
    """Return why LLVM cannot make code to run on this machine, or `None` if it can."""
    try:
        with _lock:
            _linker()
    except Exception as error:  # such as a system that forbids new executable memory
        return f"LLVM cannot be used on this machine ({error!r})"
    return None


@functools.cache
def _generator(optimising: bool) -> Any:
    """Return this processor's code generator. The graph does the work of LLVM's other passes."""
    return _target_machine(level=int(optimising))


@functools.cache
def _linker() -> Any:
    """Return the engine that links the code, and holds it."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(level=0))


def _target_machine(level: int) -> Any:
    import llvmlite.binding as llvm

    target, features = (
        llvm.Target.from_triple(llvm.get_process_triple()),
        llvm.get_host_cpu_features(),
    )
    return target.create_target_machine(
        llvm.get_host_cpu_name(), features.flatten(), level, jit=True
    )
