"""LLVM IR as machine code for the processor that it runs on."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba import config
from numba.core.codegen import get_host_cpu_features

from cgn_core.arrays import Ints

_NARROW, _WIDE = 8, 16
_CACHE_BYTES = 32 * 1024


@dataclass(frozen=True)
class MachineCode:
    advance: int
    scalar_kernels: Ints
    engine: Any  # owns the code


def _features() -> str:
    return get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def lane_count(slots: int) -> int:
    """For a workspace of so many slots. Any count runs on any processor, with the same results.

    A value should fill two vector registers: with one the arithmetic waits for its own results,
    and with four most values spill to memory. But a workspace that leaves the fastest cache costs
    more than that waiting.
    """
    has_avx512 = config.CPU_NAME == "x86-64-v4" or "+avx512f" in _features()
    return _WIDE if has_avx512 and slots * _WIDE * 8 <= _CACHE_BYTES else _NARROW


@lru_cache(maxsize=64)
def compile_kernels(source: str, scalar_kernels: tuple[str, ...]) -> MachineCode:
    """For the processor that Numba targets, which `cgn_core.processor` can choose."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=config.CPU_NAME or llvm.get_host_cpu_name(),
        features=_features(),
        opt=1,
        jit=True,
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    addresses = np.array([engine.get_function_address(name) for name in scalar_kernels], np.int64)
    return MachineCode(engine.get_function_address("advance"), addresses, engine)
