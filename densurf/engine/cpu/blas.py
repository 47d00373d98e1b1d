"""SciPy's BLAS and LAPACK, callable from cached Numba kernels that hold no interpreter lock.

Each routine takes Fortran's arguments in Fortran's order: `ord("L")` for a letter, integers and floats by
value, and an array for its first element. A LAPACK routine's last argument is an int32 array for its status.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


def _routine(module: str, name: str) -> Any:
    # A named symbol is resolved when a cached kernel is loaded; a raw address would forbid caching.
    symbol = f"densurf_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{module}", name))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                # A letter is the first byte of its code on the little-endian machines that Numba supports.
                narrow = types.int32 if isinstance(kind, types.Integer) else types.float64
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, narrow))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), pointers)

    @intrinsic
    def call(typing: Any, *arguments: Any) -> Any:
        return types.none(types.StarArgTuple.from_types([types.unliteral(a) for a in arguments])), emit

    return call


LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LLRNT")
gemm, gemv, syrk = (_routine("blas", name) for name in ("dgemm", "dgemv", "dsyrk"))
trmm, trsm, trsv = (_routine("blas", name) for name in ("dtrmm", "dtrsm", "dtrsv"))
lauum, potrf, trtri = (_routine("lapack", name) for name in ("dlauum", "dpotrf", "dtrtri"))
