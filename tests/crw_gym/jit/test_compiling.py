import os
import subprocess
import sys

import pytest


def run(code, **variables):
    command = [sys.executable, "-Werror", "-c", code]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


OWN_CODE = """
from collections import namedtuple
import numba, numba.extending
Batch, Other = namedtuple("Batch", "mask decide"), namedtuple("Other", "value")

@numba.extending.overload_method(numba.types.BaseNamedTuple, "contains")
def contains(self, value):
    return (lambda self, value: self.value == value) if self.instance_class is Other else None

def total(batch, other):
    return batch.mask * batch.decide + other.contains(4)

print(numba.njit(total)(Batch(2.0, 3), Other(4)))
"""
OUR_CODE = "import gymnasium, baselines.policy.rule_policy; gymnasium.make('crw_gym:CRW-Tandem-v0').reset()\n"


@pytest.mark.slow
@pytest.mark.parametrize("code", [OUR_CODE + OWN_CODE, OWN_CODE + OUR_CODE], ids=["ours first", "theirs first"])
def test_a_users_named_tuples_may_use_the_names_of_our_methods(code):
    result = run(code + "print(numba.njit(total)(Batch(2, 3), Other(5)))")
    assert result.stdout.split() == ["7.0", "6"], result.stderr


# It uses every decorator, and gets 2 - 5 wrong unless the unsigned arguments of `difference` are widened.
KERNEL = """
from typing import NamedTuple
import numpy as np
from crw_gym.jit import bind, short_range, inline, kernel, method, pack, subroutine
__name__ = "crw_gym.example"  # so that it is packed and cached

@subroutine
def difference(a, b):
    return a - b

@inline
def unless_none(value):
    if value is not None:
        return value
    return 0

class Pairs(NamedTuple):
    values: np.ndarray
    extra: None

    @method
    def total(self):
        total = unless_none(self.extra)
        for i in short_range(1, len(self.values)):
            total += difference(self.values[i], self.values[i - 1])
        return total

@kernel
def total(pairs):
    return pairs.total()

pairs = pack(Pairs(np.array([5, 2], np.uint32), None))
print(bind(total, pairs)(pairs), total(pairs))
"""
BREAKAGES = {
    "library": "del core.codegen.JITCodeLibrary",
    "pipeline": "del core.compiler.Compiler, core.imputils.iternext_impl",
    "lowering": "del core.typed_passes.NativeLowering",
    "option": "del next(base for base in core.cpu.CPUTargetOptions.__mro__ if '_nrt' in vars(base))._nrt",
    "cache": "core.dispatcher.Dispatcher._cache = property(lambda self: core.caching.NullCache(), lambda *_: None)",
    "serialising": "del core.compiler.CompileResult._reduce, core.compiler.CompileResult._rebuild",
    "entry point": """
compile = core.dispatcher.Dispatcher.compile
core.dispatcher.Dispatcher.compile = lambda self, kinds: compile(self, kinds) and (
    None if sys._getframe(1).f_globals["__name__"].startswith("crw_gym") else compile(self, kinds))
""",
    "template": """
template = core.dispatcher._DispatcherBase.get_call_template
core.dispatcher._DispatcherBase.get_call_template = lambda self, args, kws, new: template(self, args, kws)
core.types.Dispatcher.get_call_type = (lambda old: lambda self, *args: (
    vars(self.dispatcher).setdefault("get_call_template", lambda *a: template(self.dispatcher, *a)), old(self, *args)
)[1])(core.types.Dispatcher.get_call_type)
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("breakage", BREAKAGES)
def test_kernels_give_the_same_numbers_without_an_internal_of_numba(breakage, tmp_path):
    prelude = "import sys, numba; from numba import core; core.registry.cpu_target.target_context.refresh()"
    result = run(f"{prelude}\n{BREAKAGES[breakage]}\n{KERNEL}", CRW_GYM_CACHE=str(tmp_path))
    assert result.stdout.split() == ["-3", "-3"], result.stderr


def test_disabling_the_compiler_is_refused_by_name():
    result = run("import gymnasium; gymnasium.make('crw_gym:CRW-Tandem-v0').reset()", NUMBA_DISABLE_JIT="1")
    assert "ValueError: crw-gym cannot run with NUMBA_DISABLE_JIT" in result.stderr
