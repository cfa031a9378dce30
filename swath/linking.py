"""Numba's compiler, changed so that each kernel becomes machine code only once.

Numba copies every callee into its caller, and optimises and assembles the whole again, so a kernel
five calls deep is compiled five times. Here a large kernel that only other kernels call
(`no_cpython_wrapper`) is called where it stands, and a caller's cache entry carries its code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

from swath.garbage import collection_paused

# A kernel with no more basic blocks than this is still copied, so that loops round it vectorise.
_MOST_BLOCKS_COPIED = 8
_loaded: set[bytes] = set()


class KernelCompiler(Compiler):
    """A `pipeline_class` for `numba.njit`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        state.library = _Library(state.targetctx.codegen(), function.__qualname__, state.flags)
        with collection_paused():
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        if not self.state.flags.nrt:
            # These serve comprehensions and array expressions, which allocate.
            idle = InlineClosureLikes, NopythonRewrites
            pipeline.passes = [step for step in pipeline.passes if step[0] not in idle]
            pipeline.finalize()
        return [pipeline]


@dataclass(frozen=True)
class _MachineCode:
    """A callee's object file. Numba calls this before it loads a caller from the cache."""

    code: bytes

    def __call__(self) -> None:
        if self.code not in _loaded:
            _loaded.add(self.code)
            engine = cpu_target.target_context.codegen()._engine._ee
            engine.add_object_file(llvm.ObjectFileRef.from_data(self.code))


class _Library(JITCodeLibrary):
    """One kernel's code. Without reference counts (`nrt`) it skips the passes that prune them."""

    def __init__(self, codegen: Any, name: str, flags: Any) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()
        self.flags = flags

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            # The wrapper only unpacks Python's arguments. Optimised, it would copy the kernel.
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self.codegen._data_layout
        if self.flags.nrt:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        if self.flags.nrt:
            super()._optimize_final_module()
        else:
            tuning = llvm.create_pipeline_tuning_options(speed_level=3)
            # Unrolling is a quarter of LLVM's time, and the rows here are too short to repay it.
            tuning.loop_vectorization, tuning.loop_unrolling = True, False
            builder = llvm.create_pass_builder(self.codegen._tm, tuning)
            builder.getModulePassManager().run(self._final_module, builder)
        # Each copy of a callee may round in its own way. Were they all one symbol, the copy that
        # loaded first would serve, and a run that compiles would differ from one that does not.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN5swath"):
                function.linkage = "internal"

    def finalize(self) -> None:
        super().finalize()
        blocks = sum(len(list(function.blocks)) for function in self._final_module.functions)
        # Numba refuses to cache a caller only if it sees a callee's dynamic globals.
        stands_apart = self.flags.no_cpython_wrapper and not self.has_dynamic_globals
        if stands_apart and blocks > _MOST_BLOCKS_COPIED:
            code = self._get_compiled_object()
            _loaded.add(code)
            self._reload_init.add(_MachineCode(code))
            nothing = self.codegen._create_empty_module(self.name)
            self._shared_module = llvm.parse_assembly(str(nothing))
