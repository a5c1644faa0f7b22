"""How the project's inner loops are compiled with Numba, and cached on disk. No other package imports Numba.

A kernel is a compiled function that Python calls. Kernels check no bounds and never allocate: their callers hand them
every array, grouped in named tuples. `pack` hands a named tuple over by address, which makes a kernel quicker both to
compile and to call.

To write a kernel, read `compiling.py` for the decorators and `arrays.py` for the array types. The other
files are the machinery behind those.
"""

from crw_gym.jit.arrays import Index, Scratch, Sparse, column, copy_bytes, scratch, signed, with_own_scratch
from crw_gym.jit.cache import cache_folder
from crw_gym.jit.compiling import bind, inline, is_jitted, kernel, method, subroutine
from crw_gym.jit.digest import digest
from crw_gym.jit.foreign import Addressed, Callback, call_address, compile_function
from crw_gym.jit.intrinsics import data_of
from crw_gym.jit.loops import short_range
from crw_gym.jit.records import pack
from crw_gym.jit.vectors import BLOCK_WIDTH, affine_block, shift_row

__all__ = [
    "BLOCK_WIDTH",
    "Addressed",
    "Callback",
    "Index",
    "Scratch",
    "Sparse",
    "affine_block",
    "bind",
    "cache_folder",
    "call_address",
    "column",
    "compile_function",
    "copy_bytes",
    "data_of",
    "digest",
    "inline",
    "is_jitted",
    "kernel",
    "method",
    "pack",
    "scratch",
    "shift_row",
    "short_range",
    "signed",
    "subroutine",
    "with_own_scratch",
]  # fmt: skip
