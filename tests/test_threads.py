import sys

from support import run

BLAS_IN_THREADS = """
import numpy, threadpoolctl
from feglio.runtime.threads import map_in_threads

def counts(_=None):
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

before = counts()
print(map_in_threads(counts, range(2)), counts() == before)
"""


def test_work_in_threads_starts_no_threads_of_blas_and_leaves_the_callers_setting():
    done = run(sys.executable, "-c", BLAS_IN_THREADS, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2")
    assert done.stdout == "[{1}, {1}] True\n", done.stderr
