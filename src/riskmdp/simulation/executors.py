"""Handing tasks to an executor, with what they share sent to each worker once."""

import multiprocessing
import os
import pickle
import secrets
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from riskmdp.errors import Error, ProblemError, UnsupportedError
from riskmdp.text import printable, quote

Result = TypeVar("Result")
Tag = TypeVar("Tag")

_IN_FLIGHT = 512  # tasks handed over and not yet back, which bounds the memory that they hold
_CONNECT_SECONDS = 10
_SPOOLS: set[Path] = set()  # the temporary folders that this worker has read from


def completed(
    function: Callable[[Any, Any], Result], tasks: Iterable[tuple[Tag, Any, Any]], executor: Any
) -> Generator[tuple[Tag, "futures.Future[Result]"], None, None]:
    """For each (tag, shared, own), the finished future of ``function(shared, own)``, in any order.

    Tasks that name the same `shared` object send it once. With no executor they run here, one by one.
    Closing the iterator cancels those that are waiting.
    """
    if executor is None:
        for tag, shared, own in tasks:
            yield tag, _run_here(function, shared, own)
        return
    waiting: dict[futures.Future[Result], Tag] = {}

    def collect(timeout: float | None) -> Iterator[tuple[Tag, "futures.Future[Result]"]]:
        done = futures.wait(waiting, timeout, futures.FIRST_COMPLETED).done
        for future in done:
            if future.cancelled() or isinstance(future.exception(), futures.BrokenExecutor | futures.CancelledError):
                continue
            yield waiting.pop(future), future
        if not done.isdisjoint(waiting):
            raise futures.BrokenExecutor

    with closing(_Courier(executor)) as courier:
        try:
            for tag, shared, own in tasks:
                waiting[courier.submit(function, shared, own)] = tag
                yield from collect(0 if len(waiting) < _IN_FLIGHT else None)
            while waiting:
                yield from collect(None)
        except futures.BrokenExecutor:
            raise Error("The executor stopped before its work was done: it lost a process, or its cluster.") from None
        finally:
            for future in waiting:
                future.cancel()


def mapped(
    function: Callable[[Any, Any], Result],
    shared: Any,
    items: Sequence[Any],
    executor: Any,
    show: Callable[[str], None],
) -> list[Result]:
    """``[function(shared, item) for item in items]``, on the executor."""
    tasks = ((position, shared, item) for position, item in enumerate(items))
    results = {}
    with closing(completed(function, tasks, executor)) as finished:
        for position, future in finished:
            results[position] = future.result()
            show(f"finished {len(results):,} of {len(items):,} parts")
    return [results[position] for position in range(len(results))]


@contextmanager
def executor_for(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """What the command line's options ask for: a Dask cluster, local processes, or neither."""
    if scheduler is not None and workers is not None:
        raise ProblemError("Give --scheduler or --workers, not both.")
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield client
    elif workers is not None:
        with _processes(workers) as pool:
            yield pool
    else:
        yield None


@contextmanager
def _processes(workers: int) -> Iterator[futures.Executor]:
    """Ctrl-C is left to this process, which ends the workers: a pool would first finish the tasks that they hold."""
    others, context = set(multiprocessing.active_children()), multiprocessing.get_context("spawn")
    with futures.ProcessPoolExecutor(workers, context, _start_worker) as pool:
        try:
            yield pool
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A command that is killed can neither end its workers nor remove its temporary files."""
    if parent := multiprocessing.parent_process():
        parent.join()
        for folder in list(_SPOOLS):
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError("A scheduler needs Dask: the 'dask' extra, or pip install distributed.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ProblemError(f"No Dask scheduler answers at {quote(address)}: {printable(error)}") from None
    if not client.nthreads():
        print(f"Waiting for a worker. Start one with: dask worker {printable(address)}", file=sys.stderr)
    return client


def _run_here(function: Callable[[Any, Any], Result], shared: Any, own: Any) -> "futures.Future[Result]":
    future: futures.Future[Result] = futures.Future()
    try:
        future.set_result(function(shared, own))
    except Exception as error:
        future.set_exception(error)
    return future


class _Parcel:
    """An object that travels whole. Dask would look inside a container or a dataclass."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


@dataclass(frozen=True)
class _Spooled:
    """An object left in a private file, which each process of this machine reads once."""

    path: Path

    def open(self) -> Any:
        return _read(self.path)


@lru_cache(maxsize=2)
def _read(path: Path) -> Any:
    _SPOOLS.add(path.parent)
    return pickle.loads(path.read_bytes())


def _call(function: Callable[[Any, Any], Result], shared: _Parcel | _Spooled, own: _Parcel) -> Result:
    return function(shared.open(), own.open())


def _hold(parcel: _Parcel) -> _Parcel:
    return parcel


class _Courier:
    """Sends shared objects by the cheapest way that the executor has."""

    def __init__(self, executor: Any) -> None:
        self._client: Any = None
        self._stack = ExitStack()
        self._sent: dict[int, tuple[Any, Any]] = {}  # the object is kept, so that its id stays its own
        if distributed := sys.modules.get("distributed"):
            client = executor if isinstance(executor, distributed.Client) else getattr(executor, "_client", None)
            self._client = client if isinstance(client, distributed.Client) else None
        self._executor = executor.get_executor(pure=False) if executor is self._client else executor
        if not callable(getattr(self._executor, "submit", None)):
            raise ProblemError(
                f"executor must be a concurrent.futures executor or a Dask client, not {quote(executor)}."
            )

    def submit(self, function: Callable[[Any, Any], Result], shared: Any, own: Any) -> "futures.Future[Result]":
        if id(shared) not in self._sent:
            if len(self._sent) == _IN_FLIGHT:
                del self._sent[next(iter(self._sent))]
            self._sent[id(shared)] = shared, self._send(shared)
        future: futures.Future[Result] = self._executor.submit(_call, function, self._sent[id(shared)][1], _Parcel(own))
        return future

    def close(self) -> None:
        self._sent.clear()
        self._stack.close()

    def _send(self, shared: Any) -> Any:
        if self._client is not None:
            # As a task's result, and not scattered data, it can be made again when its workers die.
            return self._client.submit(_hold, _Parcel(shared), pure=False)
        if isinstance(self._executor, futures.ProcessPoolExecutor):
            folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="riskmdp-"))
            path = Path(folder) / secrets.token_hex(8)
            try:
                path.write_bytes(pickle.dumps(shared, pickle.HIGHEST_PROTOCOL))
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise ProblemError(f"This cannot be sent to another process: {printable(error)}.") from None
            return _Spooled(path)
        return _Parcel(shared)
