"""Where a sweep's rows are solved: the caller's executor, Dask, or processes of our own."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from dp.errors import InputError

NEEDS_THE_PACKAGE = "On a cluster, the scheduler and every worker need the same version of leadtime"
_MOST_WORKERS = {"win32": 61}
_starting = threading.Lock()


class _ScriptlessPool(ProcessPoolExecutor):
    """Its workers do not run the caller's script again, so that needs no main guard.

    A spawned process imports whatever ``__main__`` is when ``submit`` starts it. Nothing from the script is missed,
    since its classes travel by value.
    """

    def __init__(self, workers: int):
        # HiGHS has deadlocked in forked processes.
        super().__init__(workers, multiprocessing.get_context("spawn"), _prepare_worker)
        self._unfinished: set[Future[Any]] = set()

    @property
    def is_busy(self) -> bool:
        return bool(self._unfinished)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with _starting:
            script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                future = super().submit(fn, *args, **kwargs)
            finally:
                sys.modules["__main__"] = script
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future


def _prepare_worker() -> None:
    """Leaves Ctrl-C to the parent, and ends with it even when it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def watch() -> None:
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def executor_for(executor: Executor | None, scheduler: str | None, workers: int) -> Iterator[Executor]:
    if executor is not None:
        yield executor
    elif scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler: needs Dask; install leadtime with its [dask] extra") from None
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: cannot reach {scheduler}: {error}") from None
        with client:
            if not client.nthreads():
                warnings.warn(f"{scheduler} has no workers yet, so the work waits for one", stacklevel=1)
            yield client.get_executor(pure=False)
    else:
        others = set(multiprocessing.active_children())
        pool = _ScriptlessPool(min(workers, _MOST_WORKERS.get(sys.platform, workers)))
        try:
            yield pool
        finally:
            if pool.is_busy:  # with work that nobody waits for any more
                for worker in set(multiprocessing.active_children()) - others:
                    worker.terminate()
            pool.shutdown(cancel_futures=True)
