"""Where products are worked on: threads for the compiled loops, and processes or Dask for all else."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from dp.budget import Budget
from dp.compiled import usable_cores
from dp.errors import InputError, SolverFailure
from leadtime.studies.pools import NEEDS_THE_PACKAGE, executor_for

Result = TypeVar("Result")
Call = tuple[Callable[..., Result], tuple[Any, ...]]

_FEWEST_FOR_PROCESSES = 8  # calls; starting the processes takes a second or two
_IN_FLIGHT = 64  # on a cluster


class Workers:
    """A context that starts each pool when it is first needed. Dask itself repeats the calls of a worker that dies."""

    def __init__(self, executor: Executor | None = None, scheduler: str | None = None, count: int | None = None):
        if count is not None and count < 1:
            raise InputError(f"workers: {count} is not a whole number from 1 up")
        self.count = count or usable_cores()
        self._executor, self._scheduler = executor, scheduler
        self._is_remote = executor is not None or scheduler is not None
        self._pools: dict[bool, Executor] = {}
        self._open = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._open.__exit__(*sys.exc_info())

    def run(
        self, calls: Iterable[Call[Result]], count: int, in_threads: bool, patience: Budget | None = None
    ) -> Iterator[tuple[int, Result]]:
        """Each call's number and result, as it ends. A call is drawn from ``calls`` only when there is room for it.

        Once the ``patience`` has expired, the calls that other processes have not answered are given up.
        """
        fewest = 2 if in_threads else _FEWEST_FOR_PROCESSES
        if not self._is_remote and (self.count == 1 or count < fewest):
            for number, (function, arguments) in enumerate(calls):
                yield number, function(*arguments)
            return
        in_threads = in_threads and not self._is_remote
        pool, room = self._pool(in_threads), _IN_FLIGHT if self._is_remote else 2 * self.count
        if patience is None or in_threads:  # a thread cannot be stopped
            patience = Budget()
        running: dict[Future[Result], int] = {}
        for number, (function, arguments) in enumerate(calls):
            if patience.expired:
                break
            try:
                running[pool.submit(function, *arguments)] = number
            except Exception as error:  # each executor has its own
                raise SolverFailure(f"the workers take no more work ({error!r})") from None
            while len(running) >= room and not patience.expired:
                yield from _finished(running, self._is_remote)
        while running and not patience.expired:
            yield from _finished(running, self._is_remote)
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
