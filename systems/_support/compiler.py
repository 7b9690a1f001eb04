"""Numba's compiler, arranged for kernels that are made of many small helpers.

By default Numba optimises each helper and makes machine code of it, and does both again in every caller
that inlines it, so the cost multiplies with the depth of calls. Here a helper is only translated to LLVM's
intermediate code. The kernel links all its helpers, and is optimised once.

This uses Numba's private names, so it is imported only when something is compiled.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack

# Passes for what no kernel has: closures, `with` blocks, array expressions and inlining by Numba.
_UNUSED_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.InlineInlinables,
    untyped_passes.DeadBranchPrune,
    typed_passes.InlineOverloads,
    typed_passes.NopythonRewrites,
)


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """Skips the passes that Numba runs on each function as it is added."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_UnoptimisedLibrary):
    """Intermediate code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(_UnoptimisedLibrary):
    """A kernel and its helpers, optimised together in one run of LLVM's passes."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"  # so that a helper is deleted once it has been inlined
        if not hasattr(binding, "create_pass_builder") or not hasattr(self._codegen, "_pass_builder"):
            super()._optimize_final_module()  # a Numba from before LLVM's new pass manager
            return
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class KernelCompiler(compiler.CompilerBase):
    """The `pipeline_class` of kernels and their helpers."""

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        if state.library is None:
            state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        usual = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager = PassManager("kernel")
        manager.passes = [entry for entry in usual.passes if entry[0] not in _UNUSED_PASSES]
        manager.finalize()
        return [manager]


_helpers: dict[Any, Any] = {}


def translated(function: Callable[..., Any], argument_types: tuple[Any, ...], inlined: bool) -> Any:
    """Numba's CompileResult for a helper, with the options of the kernel that is being compiled."""
    flags = ConfigStack().top().copy()
    key = function, argument_types, bool(flags.fastmath)
    if key not in _helpers:
        flags.no_compile = flags.no_cpython_wrapper = True
        flags.forceinline = inlined
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _HelperLibrary(target.codegen(), function.__qualname__)
        _helpers[key] = compiler.compile_extra(
            typing, target, function, argument_types, None, flags, {}, library, KernelCompiler
        )
    return _helpers[key]
