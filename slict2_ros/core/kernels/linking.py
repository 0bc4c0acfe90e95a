"""Compiling a kernel as a part of the kernels that call it.

Left to itself, numba optimises each function, makes its machine code and a wrapper for Python, and then does all that
again within each caller. Here a part is only translated. The outermost kernel is optimised once, as a whole.

The methods below override numba's. If a later numba renames one, compiling is slower, and still right.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llvmlite import binding, ir

from .numba_import import numba

_core: Any = numba.core
_TARGET = _core.registry.cpu_target
# Of numba's passes, these are for things that no kernel uses, and would take a tenth of the time.
_NEEDLESS_PASSES = {
    "WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "DeadBranchPrune", "MakeFunctionToJitFunction",
    "InlineInlinables", "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites",
}  # fmt: skip


class _Library(_core.codegen.JITCodeLibrary):
    def __init__(self, name: str) -> None:
        super().__init__(_TARGET.target_context.codegen(), name)

    def _optimize_functions(self, module: Any) -> None:
        """numba needs this early round only to spare the counting of references."""


class _Part(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(_Library):
    def _optimize_final_module(self) -> None:
        """With its parts private, the optimiser may change how they are called, and drops those that it inlines."""
        for function in self.get_defined_functions():
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        super()._optimize_final_module()

    def _get_module_for_linking(self) -> Any:
        """This is cached beside the machine code. Nothing links to a whole, so its names are enough, and load sooner."""
        names, whole = ir.Module(), self._final_module
        for symbol in (*whole.functions, *whole.global_variables):
            if not symbol.is_declaration and symbol.linkage.name not in ("internal", "private"):
                ir.GlobalVariable(names, ir.IntType(8), symbol.name).initializer = ir.IntType(8)(0)
        return binding.parse_assembly(str(names))


class _Compiler(_core.compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class WholeCompiler(_Compiler):
    """For a kernel that Python calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Whole(function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def compiled_part(function: Callable[..., Any], argument_types: Sequence[Any], options: Mapping[str, Any]) -> Any:
    """numba's result for a kernel that another calls."""
    flags = _core.compiler.Flags()
    _TARGET.options.parse_as_flags(flags, options)
    flags.no_compile = flags.no_cpython_wrapper = True
    contexts, library = (_TARGET.typing_context, _TARGET.target_context), _Part(function.__qualname__)
    return _Compiler(*contexts, library, tuple(argument_types), None, flags, {}).compile_extra(function)
