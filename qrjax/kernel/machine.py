"""LLVM's part: from text to object code for a processor, and from that to a function."""

import ctypes
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from qrjax.kernel.codegen.lanes import Call

_ALIGNMENT = 64


class Processor(NamedTuple):
    """A processor, in the terms of LLVM."""

    triple: str
    name: str
    features: str

    @property
    def has_avx_512(self) -> bool:
        return {"+avx512f", "+avx512vl"} <= set(self.features.split(","))

    @property
    def lanes(self) -> int:
        """The most paths in a vector. On Arm, two vectors of four run side by side."""
        return 16 if self.has_avx_512 else 8

    @property
    def is_supported(self) -> bool:
        return self.triple.startswith(("x86_64", "aarch64", "arm64"))

    def target(self) -> llvm.TargetMachine:
        _initialise()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.name, self.features, reloc="pic", codemodel="small", jit=True
        )


@cache
def this_processor() -> Processor:
    features = llvm.get_host_cpu_features().flatten()
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@cache
def _initialise() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def optimised(text: str, target: llvm.TargetMachine) -> llvm.ModuleRef:
    """Parse and optimise a module. No pass here regroups or fuses operations on floats."""
    module = llvm.parse_assembly(text, llvm.create_context())
    module.data_layout = str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return module


def object_code(text: str, processor: Processor) -> bytes:
    target = processor.target()
    return target.emit_object(optimised(text, target))


class MachineCode:
    """Object code, loaded. A call releases Python's lock, so threads run it side by side."""

    def __init__(self, code: bytes) -> None:
        empty = llvm.parse_assembly("")
        # That memory manager keeps code and constants close, as the small code model needs.
        self._engine = llvm.create_mcjit_compiler(empty, this_processor().target(), use_lmm=True)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        function = ctypes.CFUNCTYPE(None, ctypes.POINTER(Call), ctypes.c_void_p)
        self._run = function(self._engine.get_function_address("run"))
        address = self._engine.get_global_value_address("needs")
        needs = ctypes.cast(address, ctypes.POINTER(ctypes.c_int64))
        self._scratch_bytes = needs[0]
        logs = needs[1]
        self.log_words: list[int] = needs[2 : 2 + logs]
        """The words in a row of each log."""

    def __call__(self, call: Call) -> None:
        # It must be zero: a lane that never gets a path then points to the first of each table.
        scratch = np.zeros(self._scratch_bytes + _ALIGNMENT, np.uint8)
        address = scratch.ctypes.data
        to_next_boundary = -address % _ALIGNMENT
        self._run(call, address + to_next_boundary)
