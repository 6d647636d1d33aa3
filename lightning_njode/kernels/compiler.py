"""The decorators for functions that only other compiled code calls."""

from typing import Any

from numba.core import codegen, compiler, registry, types


class _LinkedOnly(codegen.JITCodeLibrary):
    """A function's LLVM code, which is only ever linked into a caller's.

    Numba would optimise it and turn it into machine code, with all that it calls, and then do so again for each of its
    callers. Here that happens once, for the whole kernel.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)


class _WithoutEnvironment:
    """The code generator, for a function that has no machine code in which to set its Python environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, env: Any) -> None:
        pass


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


class _Function(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile it anew for each constant that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


# Without reference counting, whose atomic operations would cost more than the arithmetic.
_OPTIONS = {
    "nopython": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},  # lets a product fuse into a sum
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Any, **options: bool) -> Any:
    return _Function(function, targetoptions=_OPTIONS | options, pipeline_class=_Compiler)


def inlined(function: Any) -> Any:
    return compiled(function, forceinline=True)
