"""Run independent tasks through joblib, with a progress bar and a prompt stop."""

import numbers
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from multiprocessing import parent_process
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from ._checks import check_option

Outcome = TypeVar("Outcome")
_QUIET_SECONDS = 2.0
_WORTH_THREADS = 2**21
_MOST_THREADS = 4  # more would wait on the interpreter
_LARGEST_KEPT_BYTES = 31 * 2**20  # just below the most that glibc adapts to


class Ticker:
    """Lets a task in this process report progress and learn of a Ctrl-C."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self.reported = 0.0
        self.cancelled = False

    def __call__(self, share_of_task: float) -> None:
        if self.cancelled:
            raise KeyboardInterrupt
        self.reported += share_of_task
        if self._bar is not None:
            self._bar.update(min(share_of_task, self._bar.total - self._bar.n))

    def reach(self, share_of_task: float) -> None:
        """Report how much is done in all, which never goes back."""
        self(max(share_of_task - self.reported, 0))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # In another process there is no bar, and joblib stops the worker.
        return Ticker, ()


class Runner:
    """The user's choice of ``n_jobs`` and ``progress``."""

    def __init__(self, n_jobs: int | None = 1, progress: bool | str = False) -> None:
        if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
            raise ValueError(
                f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}."
            )
        check_option("progress", progress, ("auto", True, False))
        self.n_jobs = n_jobs
        self.progress = progress

    def map(
        self,
        task: Callable[[Any, Any, Ticker], Outcome],
        shared: Any,
        items: Sequence[Any],
        label: str,
        prefer: str = "threads",
        is_large: bool = False,
    ) -> list[Outcome]:
        """Return ``task(shared, item, ticker)`` for each item, in order.

        Without workers, tasks whose array work `is_large` share BLAS's threads.
        """
        bar = self._bar(len(items), label)
        tickers = [Ticker(bar) for _ in items]
        outcomes = []
        try:
            with one_blas_thread(self.n_jobs != 1):
                if self.n_jobs == 1:
                    pairs = list(zip(items, tickers))
                    found = threaded(lambda pair: task(shared, *pair), pairs, is_large)
                else:
                    found = self._by_workers(task, shared, items, tickers, prefer)
                for outcome, ticker in zip(found, tickers, strict=True):
                    outcomes.append(outcome)
                    ticker.reach(1)
        finally:
            for ticker in tickers:
                ticker.cancelled = True
            if bar is not None:
                bar.close()
        return outcomes

    @contextmanager
    def watching(self, label: str) -> Iterator[Ticker]:
        """Show the progress of one task that runs in this thread."""
        bar = self._bar(1, label)
        ticker = Ticker(bar)
        try:
            yield ticker
            ticker.reach(1)
        finally:
            if bar is not None:
                bar.close()

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        """Let this choice of ``progress`` decide whether a wait is explained."""
        _in_charge.append(self)
        try:
            yield
        finally:
            _in_charge.remove(self)

    @property
    def is_shown(self) -> bool:
        return _is_watched() if self.progress == "auto" else bool(self.progress)

    def _by_workers(
        self,
        task: Callable[..., Any],
        shared: Any,
        items: Sequence[Any],
        tickers: list[Ticker],
        prefer: str,
    ) -> Any:
        from joblib import Parallel, delayed
        from joblib.parallel import get_active_backend

        if get_active_backend(prefer=prefer)[0].supports_return_generator:
            parallel = Parallel(self.n_jobs, prefer=prefer, return_as="generator")
            parcel = _Parcel(shared)
        else:
            parallel = Parallel(self.n_jobs, prefer=prefer)
            parcel = _SealedParcel(shared)
        return parallel(
            delayed(_unpack)(task, parcel, *pair) for pair in zip(items, tickers)
        )

    def _bar(self, total: int, label: str) -> Any:
        if not self.is_shown:
            return None
        from tqdm import tqdm

        automatic = self.progress == "auto"
        return tqdm(
            total=total,
            desc=label,
            delay=_QUIET_SECONDS if automatic else 0,
            leave=not automatic,
            miniters=0,  # an update without progress still shows the time
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        )


_in_charge = [Runner(progress="auto")]


def explain_wait(reason: str) -> None:
    """Say, where a progress bar would show, why there is no progress to show."""
    if _in_charge[-1].is_shown and parent_process() is None:
        from tqdm import tqdm

        tqdm.write(reason, file=sys.stderr)


class _Parcel:
    """What every task needs. Dask sends an argument once if it looks large."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    def __sizeof__(self) -> int:
        return 2**20


class _SealedParcel(_Parcel):
    """For the multiprocessing backend, whose plain pickle refuses lambdas."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(_Parcel(self.contents)),)


def _unpack(task: Callable[..., Any], parcel: _Parcel, *rest: Any) -> Any:
    return task(parcel.contents, *rest)


def is_worth_threads(n_numbers: int) -> bool:
    """Whether work on an array of this size gains more from threads than they cost."""
    return n_numbers >= _WORTH_THREADS


def threaded(
    function: Callable[[Any], Outcome], items: Sequence[Any], worthwhile: bool
) -> Iterator[Outcome]:
    """Map in order over large array work, on the threads that BLAS would use.

    So a limit on BLAS, by the user or inside a worker, limits this too.
    """
    if worthwhile:
        _keep_freed_memory()
    pools = _thread_pools().select(user_api="blas").info() if worthwhile else []
    count = min([pool["num_threads"] for pool in pools] or [1])
    if min(count, len(items)) < 2:
        yield from map(function, items)
        return
    count = min(count, _MOST_THREADS)
    error_handling = np.geterr()  # a new thread would start from NumPy's default
    executor = ThreadPoolExecutor(
        count, initializer=lambda: np.seterr(**error_handling)
    )
    pending: deque[Future[Outcome]] = deque()
    try:
        with one_blas_thread(True):
            for item in items:
                pending.append(executor.submit(function, item))
                if len(pending) > count:  # few in flight, and so little memory
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)  # for a prompt stop


@cache
def _keep_freed_memory() -> None:
    """Free one large array, which is never touched and so costs nothing.

    Until it has seen one, glibc hands each task's arrays back to the system, and fetching
    them again takes as long as the arithmetic.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


class _SharedLimit:
    """BLAS's thread count is the whole process's, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


_ONE_THREAD = _SharedLimit()


def one_blas_thread(wanted: bool) -> Any:
    """A context in which, if `wanted`, BLAS starts no threads of its own."""
    return _ONE_THREAD if wanted else nullcontext()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def fixed_draws() -> np.random.Generator:
    """For random numbers that only serve a computation, and must not sway its result."""
    return np.random.default_rng(0)


def task_seeds(rng: np.random.Generator, count: int) -> list[Any]:
    """Independent seeds. NumPy 1 would pickle a generator without its way to spawn."""
    return [stream.bit_generator.seed_seq for stream in rng.spawn(count)]
