"""Where many solves run: threads for compiled loops, and for all else processes, Dask or the caller's executor."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, Self, TypeVar

from dp.compiled import usable_cores
from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure

NEEDS_THE_PACKAGE = "On a cluster, the scheduler and every worker need the same version of leadtime"
_MOST_WORKERS = {"win32": 61}

Result = TypeVar("Result")
Call = tuple[Callable[..., Result], tuple[Any, ...]]

_FEWEST_FOR_PROCESSES = 8  # calls; starting the processes takes a second or two
_IN_FLIGHT = 64  # on a cluster


@contextmanager
def _own_processes(count: int) -> Iterator[Executor]:
    """loky starts each worker afresh, since HiGHS has deadlocked in forked processes.

    Its workers do not run the caller's script again, so that needs no main guard. The script's classes travel by value.
    """
    import loky

    workers_end, our_end = multiprocessing.Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(count, initializer=_prepare_worker, initargs=(workers_end,))
    with workers_end, our_end, warnings.catch_warnings():
        # loky replaces a worker whose memory has grown, which loses no work.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
        try:
            yield pool
        finally:
            pool.shutdown(kill_workers=True)  # nobody waits for any work that is left


def _prepare_worker(to_the_parent: Connection) -> None:
    """Leaves Ctrl-C to the parent, and ends with it even when it is killed: the pipe then closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(OSError):
            to_the_parent.poll(None)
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
        with _own_processes(min(workers, _MOST_WORKERS.get(sys.platform, workers))) as pool:
            yield pool


class Workers:
    """Runs many calls, and starts each pool when it is first needed. Use it in a ``with`` statement.

    Dask itself repeats the calls of a worker that dies.
    """

    def __init__(self, executor: Executor | None = None, scheduler: str | None = None, count: int | None = None):
        if count is not None and count < 1:
            raise InputError(f"workers: {count} is not a whole number from 1 up")
        self.count = count or usable_cores()
        self._executor, self._scheduler = executor, scheduler
        self.is_remote = executor is not None or scheduler is not None
        self._pools: dict[bool, Executor] = {}
        self._open = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._open.__exit__(*sys.exc_info())

    def run(
        self, calls: Iterable[Call[Result]], count: int, in_threads: bool, patience: Deadline | None = None
    ) -> Iterator[tuple[int, Result]]:
        """Each call's number and result, as it ends. A call is drawn from ``calls`` only when there is room for it.

        Once the ``patience`` has expired, the calls that other processes have not answered are given up.
        """
        fewest = 2 if in_threads else _FEWEST_FOR_PROCESSES
        if not self.is_remote and (self.count == 1 or count < fewest):
            for number, (function, arguments) in enumerate(calls):
                yield number, function(*arguments)
            return
        in_threads = in_threads and not self.is_remote
        pool, room = self._pool(in_threads), _IN_FLIGHT if self.is_remote else 2 * self.count
        if patience is None or in_threads:  # a thread cannot be stopped
            patience = Deadline()
        running: dict[Future[Result], int] = {}
        for number, (function, arguments) in enumerate(calls):
            if patience.expired:
                break
            try:
                running[pool.submit(function, *arguments)] = number
            except Exception as error:  # each executor has its own
                raise SolverFailure(f"the workers take no more work ({error!r})") from None
            while len(running) >= room and not patience.expired:
                yield from _finished(running, self.is_remote)
        while running and not patience.expired:
            yield from _finished(running, self.is_remote)
        for future in running:
            future.cancel()

    def _pool(self, of_threads: bool) -> Executor:
        if of_threads not in self._pools:
            pool = ThreadPoolExecutor(self.count) if of_threads else None
            self._pools[of_threads] = self._open.enter_context(
                pool or executor_for(self._executor, self._scheduler, self.count)
            )
        return self._pools[of_threads]


def _finished(running: dict[Future[Result], int], is_remote: bool) -> Iterator[tuple[int, Result]]:
    # A future that is cancelled from outside wakes nobody, hence the timeout.
    done = wait(running, 0.25, FIRST_COMPLETED).done
    if any(future.cancelled() for future in running):
        raise SolverFailure("the scheduler cancelled the work, as a restart does")
    for future in done:
        if (error := future.exception()) is not None:
            raise SolverFailure(f"a worker failed: {error!r}" + (f". {NEEDS_THE_PACKAGE}" if is_remote else ""))
        yield running.pop(future), future.result()
