"""Compile a kernel on its first use, for this CPU, and call it with tensors. It runs without Python's lock."""

from __future__ import annotations

import array
import ctypes
import inspect
import logging
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from llvmlite import binding, ir
from torch import Tensor

from holdstill.errors import first_line
from holdstill.model.kernels.language import INTEGER, LANES, REAL, VECTOR, Array, Value, writer

_KINDS = {torch.complex64: VECTOR, torch.float32: REAL, torch.int64: INTEGER}
_SIGNATURE = ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer()])
_compiling, _log = threading.Lock(), logging.getLogger(__name__)


class Kernel:
    """Tensors, and named tuples of them, reach the function as `Array`. Other arguments are fixed when it is compiled.

    A complex tensor's last axis must be `in_lanes`, and is not counted. `axes` names those of the tensors, and axes of
    one name must be equally long.
    """

    def __init__(self, function: Callable[..., None], axes: dict[str, str]) -> None:
        self._function, self._compiled = function, dict[Any, tuple[int, Any, Any]]()
        self._axes = [axes.get(name, "").split() for name in inspect.signature(function).parameters]

    def __call__(self, *arguments: Any) -> None:
        call, numbers = self._bound(arguments)
        call(numbers.buffer_info()[0])

    def recorded(self, *arguments: Any) -> list[int]:
        """A call that another kernel can `replay`, for as long as these tensors live."""
        return self._bound(arguments)[1].tolist()

    def _bound(self, arguments: tuple[Any, ...]) -> tuple[Any, array.array[int]]:
        key, numbers, sizes = list[Any](), [0], dict[str, int]()
        for argument, names in zip(arguments, self._axes, strict=True):
            if not isinstance(argument, Tensor | tuple):
                key.append(argument)
                continue
            for tensor in argument if isinstance(argument, tuple) else (argument,):
                shape, strides = _layout(tensor)
                numbers += [tensor.data_ptr(), *shape, *strides]
                key.append((tensor.dtype, len(shape)))
            if names and [sizes.setdefault(*pair) for pair in zip(names, shape, strict=True)] != list(shape):
                raise ValueError(f"{self._function.__name__} has {sizes}, and cannot take {shape} as {names}")
        if (variant := tuple(key)) not in self._compiled:
            with _compiling:
                self._compiled[variant] = self._compiled.get(variant) or _compile(self._function, arguments)
        numbers[0], call, _ = self._compiled[variant]
        return call, array.array("q", numbers)


def kernel(**axes: str) -> Callable[[Callable[..., None]], Kernel]:
    """Makes a `Kernel` of a function."""
    return lambda function: Kernel(function, axes)


def replay(call: Array) -> None:
    """Inside a kernel: run what `Kernel.recorded` gave."""
    writer.get().call(writer.get().inttoptr(call[0].code, _SIGNATURE.as_pointer()), [call.address])


def in_lanes(values: Tensor) -> Tensor:
    """Complex (..., n) as (..., block, lane). It is a view if the last axis is dense."""
    values = values.resolve_conj().resolve_neg()
    return (values if values.stride(-1) == 1 else values.contiguous()).unflatten(-1, (-1, LANES))


def _layout(tensor: Tensor) -> tuple[tuple[int, ...], list[int]]:
    """The shape, and the strides in bytes."""
    shape, size = tuple(tensor.shape), tensor.element_size()
    strides = [size * stride for stride in tensor.stride()]
    if not tensor.is_cpu or tensor.is_conj() or (tensor.is_complex() and (shape[-1], strides[-1]) != (LANES, size)):
        raise ValueError(f"a kernel cannot take {tensor.dtype} {shape} with strides {strides} on {tensor.device}")
    return (shape[:-1], strides[:-1]) if tensor.is_complex() else (shape, strides)


def _compile(function: Callable[..., None], arguments: tuple[Any, ...]) -> tuple[int, Any, Any]:
    """The machine code's address, the same for Python to call, and what keeps it in memory."""
    module = ir.Module()
    entry = ir.Function(module, _SIGNATURE, "kernel")
    writer.set(code := ir.IRBuilder(entry.append_basic_block()))
    numbers = _numbers(entry.args[0])

    def traced(argument: Any) -> Any:
        if isinstance(argument, tuple):
            return type(argument)(*map(traced, argument))
        if not isinstance(argument, Tensor):
            return argument
        address = code.inttoptr(next(numbers).code, _SIGNATURE.args[0])
        shape, strides = (tuple(next(numbers) for _ in each) for each in _layout(argument))
        return Array(address, _KINDS[argument.dtype], shape, strides)

    function(*map(traced, arguments))
    code.ret_void()
    machine, compiled = _machine(), binding.parse_assembly(str(module))
    compiled.triple, compiled.data_layout = machine.triple, str(machine.target_data)
    compiled.verify()
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(compiled, passes)
    engine = binding.create_mcjit_compiler(compiled, machine)
    engine.finalize_object()
    address = engine.get_function_address("kernel")
    return address, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), engine


def _numbers(call: Any) -> Iterator[Value]:
    """What follows the kernel's own address in a call."""
    code = writer.get()
    pointer = code.bitcast(call, INTEGER.as_pointer())
    while True:
        yield Value(code.load(pointer := code.gep(pointer, [INTEGER(1)])))


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = binding.get_host_cpu_features().flatten()
    return binding.Target.from_default_triple().create_target_machine(binding.get_host_cpu_name(), features, jit=True)


@kernel(values="")
def _square(values: Array) -> None:
    values[()] = values[()].times(values[()])


@cache
def can_compile() -> bool:
    """A hardened system may forbid new machine code. Torch then does all the work, more slowly."""
    values = torch.full((LANES,), 1 + 2j, device="cpu")
    try:
        binding.check_jit_execution()
        _square(values)
    except (OSError, RuntimeError, AttributeError) as error:
        _log.warning("no kernels can be compiled, so the work takes about twice as long (%s)", first_line(error))
        return False
    return values.tolist() == [-3 + 4j] * LANES
