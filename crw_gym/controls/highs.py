"""SciPy's HiGHS solvers, each call in a thread of its own.

HiGHS keeps a pool of workers for every thread that has called it. A forked process inherits the pool without its
workers, and waits for them for ever. A new thread starts a new pool, which ends with it. So we neither use a pool that
came through a fork, nor leave one behind for the user's own calls and forks.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from scipy import optimize
from scipy.optimize import OptimizeResult


def _in_new_thread(solver: Callable[..., OptimizeResult], *arguments: object, **keywords: object) -> OptimizeResult:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(solver, *arguments, **keywords).result()


linprog = partial(_in_new_thread, optimize.linprog)
milp = partial(_in_new_thread, optimize.milp)
