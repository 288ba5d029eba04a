"""Share tasks out over worker processes: several on this machine, or under MPI one for each rank.

Each worker is a process of its own with one thread, so the numbers are the same either way, and a crash costs one task.
"""

import contextlib
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import loky

from feglio.cases.study.limits import available_memory
from feglio.cohorts.patients import Patient
from feglio.errors import InputError, explain_error
from feglio.runtime import process
from feglio.runtime.ranks import run_on_root, world

DONE, FAILED, REFUSED, UNCONVERGED = STATUSES = ("done", "failed", "refused", "unconverged")  # by exit status
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"), "1")
LAUNCHERS = ("PMI", "OMPI_", "SLURM_", "HYDRA_", "HYDI_", "MPI_LOCAL")  # what would make a worker join its rank's job
BYTES_FOR_SIZES, BYTES_FOR_IMAGES = 0.4e9, 2e9  # the most that a fit takes in the benchmark
BAR = 20  # characters


@dataclass(frozen=True)
class Task:
    """A task is one piece of `work`, which must be a function of a module with its arguments bound."""

    name: str
    work: Callable[[], Any]
    has_images: bool = False
    out: object = None
    """The folder that the work writes, for a message about a full disk."""

    @property
    def memory(self) -> float:
        return BYTES_FOR_IMAGES if self.has_images else BYTES_FOR_SIZES


@dataclass(frozen=True)
class TaskOutcome:
    """An outcome is what a task gave, or else why it gave nothing."""

    value: Any = None
    status: str = DONE
    cause: str = ""

    @classmethod
    def of(cls, work: Callable[[], Any], out: object = None) -> "TaskOutcome":
        """Do the work here. It may give an outcome of its own, and may write into `out`."""
        try:
            value = work()
        except Exception as error:
            message, status = explain_error(error, out)
            return cls(None, STATUSES[status], message.removeprefix("feglio: error: "))
        return value if isinstance(value, TaskOutcome) else cls(value)

    def required(self) -> Any:
        """Return the value of a task that nothing can do without."""
        if self.status != DONE:
            raise ChildProcessError(self.cause)
        return self.value


def exit_status(statuses: Sequence[str]) -> int:
    """Return the lowest exit status that is not 0, if there is one."""
    return min((STATUSES.index(status) for status in statuses if status != DONE), default=0)


class _Worker:
    """A worker is one process, which is started when it is needed, and again after it has died."""

    def __init__(self) -> None:
        self._pool: Any = None

    def run(self, task: Task) -> TaskOutcome:
        self._pool = self._pool or loky.ProcessPoolExecutor(
            1, initializer=_begin, initargs=(os.getpid(),), env=ONE_THREAD
        )
        try:
            return self._pool.submit(TaskOutcome.of, task.work, task.out).result()
        except BrokenExecutor:
            self.close()
            return TaskOutcome(
                None, FAILED, "its process crashed or was killed, as for lack of memory; resume to try again"
            )

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            pool.shutdown(kill_workers=True)


_OF_THIS_RANK = _Worker()


class Workers:
    """These run tasks: `count` workers of this process's own, and so many further `ranks` through the executor
    `others`.
    """

    def __init__(self, count: int, say: Callable[[str], None], others: Any = None, ranks: int = 0) -> None:
        self._own, self._threads, self._say = [_Worker() for _ in range(count)], ThreadPoolExecutor(count), say
        submit: Any = self._threads.submit
        self._lanes = [partial(submit, worker.run) for worker in self._own]
        self._lanes += [partial(others.submit, _run_on_this_rank)] * ranks if others else []
        self._memory = float("inf") if others else available_memory()

    def outcomes(self, tasks: Sequence[Task]) -> list[TaskOutcome]:
        """Run the tasks, and return their outcomes in the same order.

        As many run at once as there are workers, and memory for.
        """
        waiting, idle, started = deque(enumerate(tasks)), self._lanes[::-1], time.perf_counter()
        running: dict[Future[TaskOutcome], tuple[int, Any]] = {}
        found: dict[int, TaskOutcome] = {}
        while waiting or running:
            while waiting and idle:
                if running and waiting[0][1].memory + sum(tasks[n].memory for n, _ in running.values()) > self._memory:
                    break
                number, task = waiting.popleft()
                lane = idle.pop()
                running[lane(task)] = number, lane
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, lane = running.pop(future)
                idle.append(lane)
                found[number] = future.result()
                bar = _draw_progress_bar(len(found), len(tasks), time.perf_counter() - started)
                self._say(f"{bar}: {tasks[number].name} {found[number].status}")
        return [found[number] for number in range(len(tasks))]

    def close(self) -> None:
        for worker in self._own:
            worker.close()
        self._threads.shutdown(cancel_futures=True)


def read_each(patients: Sequence[Patient], read: Callable[[Patient], Any], workers: Workers) -> list[TaskOutcome]:
    """Read each patient, and return the outcomes in the same order. Only a patient with images is worth a worker."""
    with_images = [patient for patient in patients if patient.has_images]
    tasks = [Task(patient.name, partial(read, patient), has_images=True) for patient in with_images]
    outcomes = dict(zip((patient.name for patient in with_images), workers.outcomes(tasks)))
    return [outcomes.get(patient.name) or TaskOutcome.of(partial(read, patient)) for patient in patients]


def run_with_workers[T](work: Callable[[Workers], T], jobs: int | None, say: Callable[[str], None] | None) -> T:
    """Call `work` with workers.

    Under MPI the first rank does the `work`, and every rank gets its value or its exception.
    """
    if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, int) or jobs < 1):
        raise InputError(f"--jobs {jobs}: is no number of workers; give 1 or more, or leave it out for one a core")
    say = say or (lambda _: None)
    if world().size > 1:
        return _run_over_ranks(work, say)
    with contextlib.closing(Workers(jobs or loky.cpu_count(), say)) as workers:
        return work(workers)


def _run_over_ranks[T](work: Callable[[Workers], T], say: Callable[[str], None]) -> T:
    from mpi4py.futures import MPICommExecutor

    comm, outcome = world(), Future[T]()
    with _ending_the_job_if_stopped(), contextlib.closing(_OF_THIS_RANK), MPICommExecutor(comm) as others:
        if others is not None:
            with _ending_the_job_if_stopped(), contextlib.closing(Workers(1, say, others, comm.size - 1)) as workers:
                try:
                    outcome.set_result(work(workers))
                except Exception as error:
                    outcome.set_exception(error)
    return run_on_root(comm, outcome.result)


@contextlib.contextmanager
def _ending_the_job_if_stopped() -> Iterator[None]:
    """End the whole job on a signal, since ranks that it reaches at different moments would wait for each other for
    ever.
    """

    try:
        yield
    except KeyboardInterrupt as error:
        message, status = explain_error(error)
        if world().rank == 0:
            print(message, file=sys.stderr, flush=True)
        time.sleep(0.5)  # for the first rank to speak
        world().Abort(status)


def _run_on_this_rank(task: Task) -> TaskOutcome:
    with _ending_the_job_if_stopped():
        return _OF_THIS_RANK.run(task)


def _begin(parent: int) -> None:
    """Set up a new worker's process. Its parent alone hears Ctrl-C, and it does not outlive that parent."""
    for name in [name for name in os.environ if name.startswith(LAUNCHERS)]:
        del os.environ[name]
    process.prepare([])
    # A fit keeps its freed memory for the next one, which loky would take for a leak.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _draw_progress_bar(done: int, total: int, seconds: float) -> str:
    left = seconds * (total - done) / done
    time_left = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
    return f"[{'#' * (BAR * done // total):-<{BAR}}] {done} of {total}, {time_left} left"
