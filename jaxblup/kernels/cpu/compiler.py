"""From a kernel's LLVM text to machine code that XLA can call by name."""

import ctypes
import functools
import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from llvmlite import binding

from jaxblup.exceptions import JaxblupWarning, warn
from jaxblup.kernels.cpu.code import NAME

_ENGINES: dict[str, Any] = {}  # they own the machine code, so they live as long as the process
_WAITING: dict[str, str] = {}  # the texts that have a name, but no machine code yet
_FAILURES: list[str] = []  # why kernels could not be used
_IS_PUT_OFF = ContextVar("compiling is put off", default=False)
_LOCK = threading.Lock()


def register(label: str, text: str) -> str:
    """The name follows from the text, so a program from JAX's cache finds the same kernel."""
    name = f"jaxblup_{label}_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    if name not in _ENGINES:
        _WAITING[name] = text
        if not _IS_PUT_OFF.get():
            _compile_waiting()
    return name


@contextmanager
def compiling_afterwards() -> Iterator[None]:
    """Kernels that are registered in this block get their machine code at its end."""
    token = _IS_PUT_OFF.set(True)
    try:
        yield
    finally:
        _IS_PUT_OFF.reset(token)
        _compile_waiting()


def has_given_up() -> bool:
    """Whether a kernel has failed, so that the passes must take their JAX form."""
    return bool(_FAILURES)


def give_up(reason: str) -> None:
    """Use no more kernels in this process. The first failure is reported."""
    _FAILURES.append(reason)
    if len(_FAILURES) == 1:
        warn(
            f"The native CPU kernels cannot be used: {reason}. Their JAX form takes over, which "
            "gives the same results more slowly. Set JAXBLUP_NATIVE=0 to choose it without this "
            "warning, or install other releases of jax and llvmlite.",
            JaxblupWarning,
        )


def _compile_waiting() -> None:
    """Those of all threads, since JAX lets one use what another has lowered."""
    with _LOCK:
        for name, text in _WAITING.copy().items():
            try:
                if name not in _ENGINES:
                    _ENGINES[name] = _compiled(name, text)
            except Exception as error:  # llvmlite and XLA raise errors of many classes
                give_up(f"compiling one failed with {error!r}")
            del _WAITING[name]


def _compiled(name: str, text: str) -> Any:
    """Make a kernel's machine code known to XLA, and return the engine that holds the code."""
    machine = target_machine()
    engine = binding.create_mcjit_compiler(optimised(text, machine), machine)
    engine.finalize_object()
    address = ctypes.c_void_p(engine.get_function_address(NAME))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(address))
    return engine


@functools.cache
def features() -> str:
    """This processor's, as in +avx2,-avx512f."""
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell; the processor's name then implies them
        return ""


def target_machine() -> Any:
    """This processor, with all its features."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(binding.get_host_cpu_name(), features(), opt=2, jit=True)


def optimised(text: str, machine: Any) -> Any:
    """The vectors and the unrolling are written out already, so little is left to do."""
    module = binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    return module
