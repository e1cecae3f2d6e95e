"""Has numba make machine code only for what Python calls. This uses numba's private parts.

By itself, numba gives every function a wrapper for Python, optimises it and makes machine code,
and then does the last two again in each caller, and in the caller's caller. Here a function that
compiled code calls is only translated, and is optimised as a private part of the whole loop. That
also leaves one copy for a loop to use, whatever else was compiled or loaded before it.
"""

import gc
from collections.abc import Callable
from functools import cached_property
from typing import Any

from llvmlite.binding import Linkage
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is never run as it stands."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _WholeLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A loop and its parts. Names in _ZN are compiled functions, and not numba's runtime."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()
        if any(isinstance(library, _PartLibrary) for library in self._linking_libraries):
            super()._optimize_final_module()  # with one round, some are 10 to 30% slower


class _PartCompiler(compiler.Compiler):  # type: ignore[misc]
    """numba compiles np.zeros and the like anew for each set of flags that it has noted. It notes
    them just before it asks for the pipelines, so what is set there leads to no further copies."""

    def define_pipelines(self) -> Any:
        flags = self.state.flags
        flags.no_compile = flags.no_cpython_wrapper = True
        return super().define_pipelines()


class _WholeCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _WholeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # a tenth of the time would go on searching the compiler's objects
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class Loop(CPUDispatcher):  # type: ignore[misc]
    """As `numba.njit` gives. Compiled code must pass it every argument, by position."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options |= {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_WholeCompiler)
        self._parts: dict[tuple[Any, ...], Any] = {}

    def __reduce__(self) -> str:
        return str(self.__qualname__)

    @cached_property
    def _numba_type_(self) -> Any:
        """What compiled code takes this function for."""

        def signature_for(_: Any, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return None if keywords else self._part(arguments).signature

        def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            part = self._part(signature.args)
            context.add_linking_libs([part.library])
            return context.call_internal(builder, part.fndesc, part.signature, arguments)

        lower_builtin(self.py_func, types.VarArg(types.Any))(call)
        self.targetctx.refresh()
        members = {"key": staticmethod(self.py_func), "generic": signature_for}
        return types.Function(type(self.__name__, (AbstractTemplate,), members))

    def _part(self, arguments: tuple[Any, ...]) -> Any:
        arguments = tuple(map(types.unliteral, arguments))  # or 0 would have a version of its own
        if arguments not in self._parts:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            library = _PartLibrary(self.targetctx.codegen(), self.__qualname__)
            self._parts[arguments] = _PartCompiler(
                self.typingctx, self.targetctx, library, arguments, None, flags, {}
            ).compile_extra(self.py_func)
        return self._parts[arguments]
