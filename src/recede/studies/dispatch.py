"""Hand a study's runs to an executor, a few batches at a time, and collect them as they finish."""

import gc
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Container
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from numbers import Integral
from typing import Any

from recede.problem.options import check_count
from recede.studies.design import Design
from recede.studies.work import Outcome, Task, lost, work

_BATCH_SECONDS = 0.25  # long beside the cost of sending a batch, and little to lose


def checked_executor(executor: Any, design: Design) -> Any:
    """An executor, a Dask client, or a number of processes."""
    obstacle = next((parcel.obstacle for parcel in design.parcels if parcel.obstacle), "")
    trouble = f"The study cannot be sent to other processes ({obstacle})"
    advice = "A function in it probably refers to a CasADi symbol, an open file or a lock."
    if executor is None:
        from loky import cpu_count

        if obstacle:
            warnings.warn(f"{trouble}, so it runs on one core. {advice}", RuntimeWarning, stacklevel=4)
        return 1 if obstacle or multiprocessing.current_process().daemon else cpu_count()
    if isinstance(executor, Integral):
        executor = check_count(executor, "executor, as a number of processes,")
    elif not isinstance(executor, Executor) and not hasattr(executor, "get_executor"):
        raise TypeError(
            "executor must be one from concurrent.futures, a Dask client or a number of processes, "
            f"not {executor!r}."
        )
    if obstacle and executor != 1 and not isinstance(executor, ThreadPoolExecutor):
        raise TypeError(f"{trouble}. {advice} With executor=1 it runs in this process.")
    return executor


def dispatch(design: Design, done: Container[int], executor: Any, deliver: Callable[[Outcome], None]) -> None:
    """Delivers each run that is not `done`, once."""
    count = len(design.points)
    numbers = deque(n for point in range(count) for n in range(point, len(design), count) if n not in done)
    if executor == 1:
        for number in numbers:
            deliver(*work(design.parcels[number % count], [design.task(number)]))
        return
    if isinstance(executor, int):
        workers: _Workers = _OwnPool(min(executor, len(numbers)))
    else:
        workers = _Workers(executor) if isinstance(executor, Executor) else _Cluster(executor)
    queue = _Queue(design, numbers, workers, deliver)
    try:
        queue.drain()
    finally:
        workers.close(list(queue.running))


class _Workers:
    """The user's executor, which stays open."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    @property
    def count(self) -> int:
        return getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1

    def survives(self, error: BaseException) -> bool:
        """Whether the error is the death of a worker, after which work can go on."""
        return False

    def recover(self) -> None:
        pass

    def close(self, unfinished: list[Future[Any]]) -> None:
        for future in unfinished:
            future.cancel()


class _Cluster(_Workers):
    """Dask itself moves the work of a lost worker, and gives up on a task that has outlived several."""

    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client, self._asked, self._count = client, itertools.count(), 1

    @property
    def count(self) -> int:
        if next(self._asked) % self._count == 0:  # A cluster may grow, but each question is a round trip.
            self._count = max(1, len(self._client.nthreads()))
        return self._count

    def survives(self, error: BaseException) -> bool:
        return type(error).__name__ == "KilledWorker"


class _OwnPool(_Workers):
    """loky starts fresh interpreters that do not run the user's script again."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._start()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        self.executor = ProcessPoolExecutor(
            self._count,
            initializer=_begin,
            initargs=(os.getpid(), sys.stdout is sys.stderr),
            env=dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
        )

    def survives(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def recover(self) -> None:
        self.executor.shutdown(kill_workers=True)
        self._start()
        self.executor.submit(int).result()  # Workers that cannot even start are no run's fault.

    def close(self, unfinished: list[Future[Any]]) -> None:
        self.executor.shutdown(kill_workers=bool(unfinished))


def _begin(parent: int, quiet: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    gc.freeze()  # or loky's collections, and the last one at exit, would walk all that was imported
    if quiet:
        sys.stdout = sys.stderr
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """If the parent is killed, its workers would wait for work for ever."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


class _Queue:
    def __init__(
        self, design: Design, numbers: deque[int], workers: _Workers, deliver: Callable[[Outcome], None]
    ) -> None:
        self._design, self._numbers, self._workers, self._deliver = design, numbers, workers, deliver
        self.running: dict[Future[Any], list[Task]] = {}
        self._suspects: list[Task] = []  # under way when a worker died
        self._seconds = _BATCH_SECONDS  # of a run

    def drain(self) -> None:
        while self._numbers or self.running or self._suspects:
            count = self._workers.count
            while self._numbers and not self._suspects and len(self.running) < 2 * count:
                self._submit(self._batch(count))
            if self.running:
                for future in wait(self.running, timeout=1.0, return_when=FIRST_COMPLETED).done:
                    self._collect(future)
            else:
                self._isolate()

    def _batch(self, workers: int) -> list[Task]:
        """Runs of one grid point. Batches shrink towards the end, so that the workers finish together."""
        numbers, points = self._numbers, len(self._design.points)
        size = min(_BATCH_SECONDS / self._seconds, len(numbers) / (4 * workers))
        batch = [numbers.popleft()]
        while numbers and len(batch) + 1 <= size and numbers[0] % points == batch[0] % points:
            batch.append(numbers.popleft())
        return [self._design.task(number) for number in batch]

    def _submit(self, tasks: list[Task]) -> None:
        parcel = self._design.parcels[tasks[0].number % len(self._design.points)]
        try:
            future = self._workers.executor.submit(work, parcel, tasks)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self.running[future] = tasks

    def _collect(self, future: Future[Any]) -> None:
        error, tasks = future.exception(), self.running.pop(future)
        if error is not None and self._workers.survives(error):
            self._suspects += tasks
            return
        outcomes = future.result()
        self._seconds = max(sum(outcome.row["run_time"] for outcome in outcomes) / len(outcomes), 1e-4)
        for outcome in outcomes:
            self._deliver(outcome)

    def _isolate(self) -> None:
        """Repeats the suspects one at a time. One that kills its worker again is a failed run."""
        suspects, self._suspects = self._suspects, []
        self._workers.recover()
        for task in suspects:
            self._submit([task])
            self._collect(*self.running)
            if self._suspects:
                self._deliver(lost(self._suspects.pop()))
                self._workers.recover()
