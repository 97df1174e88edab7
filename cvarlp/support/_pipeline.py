"""Numba's compiler, less the work that our kernels do not need. It takes half the time, and the results are the same.

Numba optimises each function three times and emits it, and does all that again in each caller. Here a function that
only kernels call is just translated, and a kernel is optimised once, with all that it calls.

This file and `_lowering.py` use Numba's private names. If one is gone, or anything else fails here, Numba's own
compiler takes over.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import codegen, compiler, compiler_machinery, typed_passes

from cvarlp.support._lowering import DirectLower, direct

# Passes for what no kernel uses: `with`, closures, literal arguments, array expressions and messages made at run time.
_IDLE = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
    "rewrite_dynamic_raises",
}
# One pass marks where references are dropped. The other pastes in `inlined` helpers, so that theirs are counted too.
_FOR_COUNTING_REFERENCES = {"ir_legalization", "inline_inlinables"}

_operator_signatures: dict[Any, Any] = {}


class LeanCompiler(compiler.Compiler):
    """The `pipeline_class` of every kernel."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._plain = lambda: compiler.Compiler(*arguments, **options)

    def compile_extra(self, function: Any) -> Any:
        with suppress(Exception):  # A fault in the function itself is raised again below.
            self.state.flags, self.state.typingctx = self.state.flags.copy(), _quicker(self.state.typingctx)
            return super().compile_extra(function)
        return self._plain().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        idle = _IDLE if self.state.flags.nrt else _IDLE | _FOR_COUNTING_REFERENCES
        steps = [(step, text) for step, text in pipeline.passes if step.name() not in idle]
        pipeline.passes = [(_Lowering if step is typed_passes.NativeLowering else step, text) for step, text in steps]
        pipeline.finalize()
        return [pipeline]


def _quicker(typing: Any) -> Any:
    """A copy of a typing context that remembers what operators return. Numba tries dozens of rules at each use."""

    def resolve(function: Any, arguments: Any, keywords: Any) -> Any:
        operator = getattr(function, "typing_key", function)
        if getattr(operator, "__module__", None) != "_operator":
            return typing.resolve_function_type(function, arguments, keywords)
        if signature := _operator_signatures.get((operator, *arguments)):
            return signature
        signature = typing.resolve_function_type(function, arguments, keywords)
        # An operator that is itself compiled depends on its caller's options as well.
        if signature and typing.resolve_value_type(operator).get_impl_key(signature) is operator:
            _operator_signatures[operator, *arguments] = signature
        return signature

    quicker = copy.copy(typing)
    quicker.resolve_function_type = resolve
    quicker.resolve_value_type = lambda value: typing.resolve_value_type(direct(value))
    return quicker


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    """The pass that translates to LLVM: into a `_Kernel` if Python can call the function, or else into a `_Part`."""

    _name = "cvarlp_lowering"
    lowering_class = DirectLower

    def run_pass(self, state: Any) -> bool:
        is_part = state.flags.no_compile = state.flags.no_cpython_wrapper
        state.library = (_Part if is_part else _Kernel)(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        super().run_pass(state)
        if is_part:
            # Numba knows a function by its way in from Python. Any built-in method that no other has will do.
            key: Callable[[], int] = state.library.__sizeof__
            state.targetctx.insert_user_function(key, state.cr.fndesc, [state.library])
            state.cr = state.cr._replace(cfunc=key)
        return True


class _Kernel(codegen.JITCodeLibrary):
    """Code that is optimised once, after all that it calls has been linked in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # noqa: SLF001

    def _optimize_final_module(self) -> None:
        passes = self._codegen._module_pass_manager()  # noqa: SLF001
        manager, *builder = passes if isinstance(passes, tuple) else [passes]  # Numba 0.60 has no builder.
        manager.run(self._final_module, *builder)


class _Part(_Kernel):
    """Code that is only ever linked into a kernel."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """This part with all that it calls. Several parts of a kernel may bring the same function."""
        parts, module = [self], self._final_module.clone()
        others: list[Any] = []
        for part in parts:
            for library in part._linking_libraries:  # noqa: SLF001
                if library not in (found := parts if isinstance(library, _Part) else others):
                    found.append(library)
        for part in parts[1:]:
            module.link_in(part._final_module, preserve=True)  # noqa: SLF001
        for library in others:
            module.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
        for function in module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        return module
