import sys
import threading
import time

import pytest

from retinobids.execution.threads import thread_map


def test_calls_within_calls_share_the_cores():
    working, most, lock = set(), [], threading.Lock()
    pair = threading.Barrier(2, timeout=20)

    def leaf(number):
        with lock:
            working.add(number)
            most.append(len(working))
        if number < 2:
            pair.wait()  # These two meet only if the first branch gets the idle core.
        time.sleep(0.002)
        with lock:
            working.remove(number)
        return number**2

    branches, interval_s = [range(6), range(6, 9), range(9, 12)], sys.getswitchinterval()
    found = thread_map(lambda numbers: thread_map(leaf, numbers, 2), branches, 2)
    assert found == [[number**2 for number in numbers] for numbers in branches]
    assert max(most) == 2 and sys.getswitchinterval() == pytest.approx(interval_s, abs=2e-6)


def test_an_error_stops_the_work_of_other_branches():
    done, has_begun = [], threading.Event()

    def step(number):
        has_begun.set()
        time.sleep(0.01)
        done.append(number)

    def branch(fails):
        if fails:
            has_begun.wait(20)
            raise ValueError("spoilt")
        thread_map(step, range(3000), 2)

    with pytest.raises(ValueError, match="spoilt"):
        thread_map(branch, [True, False], 2)
    assert 0 < len(done) < 3000
