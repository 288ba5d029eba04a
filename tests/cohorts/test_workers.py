import os
import signal
import time
from functools import partial

from feglio.cohorts import workers
from feglio.cohorts.workers import Task, exit_status, run_with_workers


def outcomes(works, jobs, **more):
    lines = []
    tasks = [Task(str(number), work, **more) for number, work in enumerate(works)]
    return run_with_workers(lambda pool: pool.outcomes(tasks), jobs, lines.append), lines


def test_a_crash_or_a_lack_of_memory_costs_its_own_task_alone():
    works = [os.getpid, partial(signal.raise_signal, signal.SIGKILL), partial(bytearray, 2**60), os.getpid]
    found, lines = outcomes(works, 1)
    assert [outcome.status for outcome in found] == ["done", "failed", "failed", "done"]
    assert ("killed" in found[1].cause, "out of memory" in found[2].cause) == (True, True)
    assert len({found[0].value, found[3].value, os.getpid()}) == 3
    assert "[##########----------] 2 of 4" in lines[1]


def test_no_more_run_at_once_than_the_memory_holds(monkeypatch):
    def while_it_runs():
        time.sleep(0.2)
        return os.getpid()

    for memory, processes in ((3e9, 1), (5e9, 2)):
        monkeypatch.setattr(workers, "available_memory", lambda memory=memory: memory)
        assert len({outcome.value for outcome in outcomes([while_it_runs] * 3, 3, has_images=True)[0]}) == processes


def test_the_exit_status_is_the_lowest_that_is_not_zero():
    cases = (["done"], ["done", "unconverged"], ["unconverged", "refused"], ["refused", "failed", "done"])
    assert [exit_status(statuses) for statuses in cases] == [0, 3, 2, 1]
