"""How kernels are compiled, and how they are spread over threads."""

import os
import pickle
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.serialize import dumps
from numba.extending import register_jitable

from riskmdp import clock

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Unsigned: TypeAlias = np.uint64 | int  # an index that needs no check for wrapping round

ONE = np.uint64(1)  # adding a signed 1 would lose that

_WORTH_A_THREAD = 100_000  # outcome visits; handing work to a thread costs about as much as half of these
_PIECES_A_THREAD = 4  # so that a thread that wakes late, or has harder states, holds nobody up


def compiled(function: Function, **options: bool) -> Function:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    jit = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    try:
        kernel = jit(cache=True)(function)
    except RuntimeError:  # Numba can write neither beside the package nor in the user's cache folder
        _note_no_cache()
        return cast(Function, jit()(function))
    with suppress(AttributeError):  # Numba has no public hook here; without this one, its own cache serves
        kernel._cache._cache_file = _CheckedCache(kernel._cache._cache_file)
        kernel.compile = partial(_with_room, kernel.compile)
    return cast(Function, kernel)


def in_place(function: Function) -> Function:
    """For a kernel that neither makes nor returns an array.

    It then counts no references, which can cost more than its work, and are much of the time to compile it.
    """
    return compiled(function, _nrt=False, forceinline=False)


def borrowing(function: Function) -> Function:
    """The same for a helper that only kernels call. It is inlined, and not compiled again for a constant argument."""
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return cast(Function, register_jitable(error_model="numpy", **options)(function))


def _with_room(call: Callable[..., Result], *arguments: Any) -> Result:
    """Make the call from a frame so large that Python sets aside one block for it and for all that it calls.

    Python keeps frames in small blocks, and frees each when it is left. Where a busy call of the compiler happens to
    straddle two, the system calls for that add a quarter to the time.
    """
    return call(*arguments)


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=1 << 16)


class _CheckedCache:
    """Numba's files for one kernel. Where they are damaged, or the disk is full, the kernel is compiled again."""

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle may raise anything
            checksum, content = self._files.load(key)
            if zlib.crc32(content) == checksum:  # damaged machine code would crash the process
                saved_key, code = pickle.loads(content)
                return code if saved_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        content = dumps((key, code))
        with suppress(OSError):
            try:
                self._files.save(key, (zlib.crc32(content), content))
            except Exception:  # the index is damaged
                self._files.flush()
                self._files.save(key, (zlib.crc32(content), content))


def spread(task: Callable[[int, int], Result], first: int, last: int, work: float) -> list[Result]:
    """Run ``task(low, high)`` on pieces that cover first to last, in threads if `work` repays them.

    A task must treat each index on its own, so that the answer is the same for any number of threads.
    """
    clock.check()
    threads = thread_count() if work > _WORTH_A_THREAD else 1
    pieces = min(_PIECES_A_THREAD * threads, int(work / _WORTH_A_THREAD), last - first) if threads > 1 else 1
    if pieces < 2:
        return [task(first, last)]
    ranges = list(pairwise(first + (last - first) * piece // pieces for piece in range(pieces + 1)))
    waiting, results = iter(ranges), dict[int, Result]()

    def take_pieces() -> None:
        for low, high in waiting:
            results[low] = task(low, high)

    futures = [_pool(os.getpid()).submit(take_pieces) for _ in range(min(threads, pieces) - 1)]
    take_pieces()
    for future in futures:
        future.result()
    return [results[low] for low, _ in ranges]


def thread_count() -> int:
    """Every core that this process may use, or NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _note_no_cache() -> None:
    warnings.warn(
        "riskmdp has nowhere to keep its compiled code, so every run compiles it again. "
        "Set NUMBA_CACHE_DIR to a folder that can be written.",
        stacklevel=1,
    )


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="riskmdp")
