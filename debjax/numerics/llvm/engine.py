"""Turns LLVM IR into machine code for this processor, which stays for the life of the process."""

import functools
import hashlib
import threading
from typing import Any

from debjax.numerics.llvm.assembly import NAME, Function

lock = threading.RLock()
"""Held while graphs are built or compiled, since threads share the functions that they call."""

_addresses: dict[str, int] = {}


def compiled(function: Function, lanes: int) -> str:
    """Compile a function and all that it calls, and return its symbol."""
    with lock:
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
    with lock:
        if symbol not in _addresses:
            machine, engine = _machine()
            with llvm.parse_assembly(text.replace(NAME, f"@{symbol}")) as module:
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                module.verify()
                code = machine.emit_object(module)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _addresses[symbol] = engine.get_function_address(symbol)
    return symbol


def address(symbol: str) -> int:
    """Return where the code of a compiled function begins."""
    return _addresses[symbol]


@functools.cache
def _machine() -> tuple[Any, Any]:
    """This processor's code generator, and the engine that links and holds the code."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    own = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    # The graph has done the work of LLVM's optimiser, so only its code generator is run.
    machine, linker = (target.create_target_machine(**own, opt=1, jit=True) for _ in range(2))
    return machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), linker)
