"""Runs of sixteen numbers as values, which kernels keep in vector registers.

LLVM maps them onto whatever registers the machine has. Arrays must be contiguous, and
are indexed as if flat, with no check of bounds. Any other layout does not compile.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.errors import TypingError
from numba.extending import intrinsic, models, register_model

#: The length of a run.
SLAB = 16
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros whose runs do not straddle cache lines, as NumPy's would."""
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


class _Run(types.Type):
    def __init__(self, dtype: Any, length: int = SLAB) -> None:
        self.dtype, self.length = dtype, length
        super().__init__(f"Run({dtype}, {length})")


@register_model(_Run)
class _RunModel(models.PrimitiveModel):
    def __init__(self, manager: Any, run: _Run) -> None:
        element = manager.lookup(run.dtype).get_value_type()
        super().__init__(manager, run, ir.VectorType(element, run.length))


def _require_flat(array: Any) -> None:
    if array.layout != "C":
        raise TypingError(f"Runs need a C-contiguous array, got {array}")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    pointer = context.get_value_type(_Run(array.dtype)).as_pointer()
    return builder.bitcast(builder.gep(data, [args[1]]), pointer)


@intrinsic
def load_run(_context: Any, array: Any, _at: Any) -> Any:
    """Read a run."""
    _require_flat(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _Run(array.dtype)(array, types.intp), generate


@intrinsic
def store_run(_context: Any, array: Any, _at: Any, _run: Any) -> Any:
    """Write a run."""
    _require_flat(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _Run(array.dtype)), generate


def _lanes(first: int, count: int) -> Any:
    return ir.VectorType(ir.IntType(32), count)(list(range(first, first + count)))


@intrinsic
def load_runs(_context: Any, array: Any, _at: Any, apart: Any) -> Any:
    """Read two runs this far apart as one value, or a single run if that is None."""
    _require_flat(array)
    is_single = apart == types.none

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        run = builder.load(_address(context, builder, signature, args), align=4)
        if is_single:
            return run
        beyond = args[0], builder.add(args[1], args[2])
        other = builder.load(_address(context, builder, signature, beyond), align=4)
        return builder.shuffle_vector(run, other, _lanes(0, 2 * SLAB))

    runs = _Run(array.dtype, SLAB if is_single else 2 * SLAB)
    return runs(array, types.intp, apart), generate


@intrinsic
def store_runs(_context: Any, array: Any, _at: Any, apart: Any, runs: Any) -> Any:
    """Write what ``load_runs`` reads."""
    _require_flat(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for first in range(0, runs.length, SLAB):
            place = args[0], builder.add(args[1], args[2]) if first else args[1]
            run = builder.shuffle_vector(args[3], args[3], _lanes(first, SLAB))
            builder.store(run, _address(context, builder, signature, place), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, apart, runs), generate


@intrinsic
def has_wide_registers(_context: Any) -> Any:
    """Tell whether the code is compiled for AVX-512, which has room for 32 runs."""

    def generate(context: Any, *_: Any) -> Any:
        features = context.codegen().magic_tuple()[2]
        return context.get_constant(types.boolean, "+avx512f" in features)

    return types.boolean(), generate


@intrinsic
def add_multiple(_context: Any, total: Any, _array: Any, _at: Any, _run: Any) -> Any:
    """Return ``total + array[at] * run``."""
    _require_flat(_array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, array, at, run = args
        data = context.make_array(signature.args[1])(context, builder, array).data
        factor = builder.load(builder.gep(data, [at]))
        factor = context.cast(
            builder, factor, signature.args[1].dtype, signature.args[0].dtype
        )
        factor = builder.insert_element(run.type(None), factor, ir.IntType(32)(0))
        first = ir.VectorType(ir.IntType(32), run.type.count)(None)
        factors = builder.shuffle_vector(factor, factor, first)
        term = builder.fmul(factors, run, flags=("contract",))
        return builder.fadd(total, term, flags=("contract",))

    return total(total, _array, types.intp, total), generate


@intrinsic
def address_of(_context: Any, array: Any, _at: Any) -> Any:
    """Return where an entry lies in memory, or would lie."""
    _require_flat(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _address(context, builder, signature, args)
        return builder.ptrtoint(pointer, context.get_value_type(types.intp))

    return types.intp(array, types.intp), generate


@intrinsic
def prefetch(_context: Any, _address: Any) -> Any:
    """Start to bring an address into the cache. One that is not ours does no harm."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        # For reading, into the second level, as data.
        builder.call(hint, [builder.inttoptr(args[0], pointer), *map(word, (0, 2, 1))])
        return context.get_dummy_value()

    return types.none(types.intp), generate
