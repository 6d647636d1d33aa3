"""The decorators for functions that only other compiled code calls."""

from typing import Any

import numba
from numba.core import codegen, compiler


class _Piece(codegen.JITCodeLibrary):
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
        return _Unloaded(self._codegen)


class _Unloaded:
    """The code generator, for a function that has no machine code to tell of its Python environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, env: Any) -> None:
        pass


class _PieceCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Piece(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


# Without reference counting, whose atomic operations would cost more than the arithmetic.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},  # lets a product fuse into a sum
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _PieceCompiler,
}
compiled: Any = numba.njit(**_OPTIONS)
inlined: Any = numba.njit(forceinline=True, **_OPTIONS)
