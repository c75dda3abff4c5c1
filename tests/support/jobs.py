"""Work for the executors' tests; workers must be able to import it."""

import os
import signal
import time
from pathlib import Path

from retinobids.core.errors import InputError
from retinobids.core.progress import log


def behave(order):
    """Misbehave as `order` says, or return its square."""
    if order == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if order == "refuse":
        raise InputError("scan.nii", "it is cut short", "Fetch it again.")
    if order == "warn":
        log.warning("the head moved")
        return 0
    return order * order


def square_when_present(path):
    """Square the number in a file, and count the attempt."""
    with path.with_suffix(".attempts").open("a") as attempts:
        attempts.write("x")
    return int(path.read_text()) ** 2


def hold_file(path):
    """Keep a file that holds the process id until stopped, and then remove it."""
    try:
        Path(path).write_text(str(os.getpid()))
        time.sleep(300)
    finally:
        Path(path).unlink()


def blas_threads(_item):
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    return {pool["num_threads"] for pool in threadpool_info()}


def wait_until(condition, seconds=120, pause_s=0.05):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause_s)
