"""How kernels are written, compiled and cached.

Kernels never allocate: their callers hand them every array, grouped in named tuples. `pack` hands a named tuple
over by address, which makes a kernel quicker both to compile and to call.
"""

from crw_gym.jit.arrays import Index, Scratch, Sparse, column, copy_bytes, data_of, scratch, signed, with_own_scratch
from crw_gym.jit.cache import cache_folder
from crw_gym.jit.compiling import bind, inline, kernel, method, subroutine
from crw_gym.jit.loops import few
from crw_gym.jit.records import pack

__all__ = [
    "Index", "Scratch", "Sparse", "bind", "cache_folder", "column", "copy_bytes", "data_of", "few", "inline",
    "kernel", "method", "pack", "scratch", "signed", "subroutine", "with_own_scratch",
]  # fmt: skip
