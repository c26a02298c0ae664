"""`jax.jit` with less optimisation where XLA's own code has little to do, so it compiles sooner."""

import functools
import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import jax

from jaxblup import limits
from jaxblup.arrays import is_traced
from jaxblup.kernels.forms import is_native_here
from jaxblup.kernels.meshes import under_auto_axes
from jaxblup.model.model import Model
from jaxblup.solve.footprint import require_room

_LOWERING = threading.RLock()
_MOST_PARTS = 32  # of a program, which XLA compiles side by side


class Program:
    """For a function of a few numbers, which runs far less long than it compiles."""

    level = 0  # of LLVM's optimisation

    def __init__(self, function: Callable[..., Any], static: Sequence[str] = ()) -> None:
        functools.update_wrapper(self, function)
        self._jit = functools.partial(jax.jit, function, static_argnames=static)
        self._usual = self._jit()
        self._quick = functools.cache(self._at_level)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._for(*arguments, *options.values())(*arguments, **options)

    def precompile(self, *arguments: Any) -> None:
        """Arrays may be given by their shapes."""
        self._for(*arguments).lower(*arguments).compile()

    def _for(self, *arguments: Any) -> Any:
        """Only the outermost program can have options."""
        is_quick = jax.default_backend() == "cpu" and not is_traced(arguments)
        return self._quick(self.level) if is_quick else self._usual

    def _at_level(self, level: int) -> Any:
        # XLA's older code generator takes half as long. Its scatters are slow, but ours are native.
        wanted = {
            "xla_cpu_use_fusion_emitters": False,
            "xla_backend_optimization_level": level,
            "xla_cpu_parallel_codegen_split_count": min(limits.cores(), _MOST_PARTS),
        }
        return self._jit(compiler_options=dict(filter(_is_known, wanted.items())))


class ModelProgram(Program):
    """For a function whose first argument is a model, or has one as `model`. It is quick to
    compile where all the model's passes are native."""

    level = 1

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        model: Model = getattr(arguments[0], "model", arguments[0])
        if model.plan.is_made and not is_traced((arguments, options)):  # a large model, run now
            require_room(self._compiled(*arguments, **options))
        return super().__call__(*arguments, **options)

    def precompile(self, *arguments: Any, **options: Any) -> None:
        self._compiled(*arguments, **options)

    def _compiled(self, *arguments: Any, **options: Any) -> jax.stages.Compiled:
        from jaxblup.kernels.cpu.compiler import compiling_afterwards

        chosen = self._for(*arguments, *options.values())
        # Only a program whose every call comes through here may find its kernels still waiting.
        with nullcontext() if chosen is self._usual else compiling_afterwards(), _in_turn():
            lowered = chosen.lower(*arguments, **options)
        if chosen is self._for(*arguments, *options.values()):
            return lowered.compile()
        jax.clear_caches()  # LLVM rejected a kernel, and JAX has kept the program that calls it
        return self._compiled(*arguments, **options)

    def _for(self, *arguments: Any) -> Any:
        model: Model = getattr(arguments[0], "model", arguments[0])
        is_native = model.plan.is_made and model.is_peeled and is_native_here()
        return super()._for(*arguments) if is_native else self._usual


@contextmanager
def _in_turn() -> Iterator[None]:
    """Python's part of compiling takes turns, so that LLVM's part of one program runs beside the
    next's. It makes many objects that last, so the garbage collector waits for its end."""
    with _LOWERING:
        collects = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collects:
                gc.enable()


def shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.eval_shape`, in its turn: two threads at once would each trace what they share."""
    with _in_turn():
        return jax.eval_shape(function, *arguments)


def program(*static: str) -> Callable[[Callable[..., Any]], ModelProgram]:
    return lambda function: ModelProgram(under_auto_axes(function), static)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:  # later releases have only the one generator
        return False
    return True
