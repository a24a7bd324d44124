from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxbridge._errors import ReliabilityWarning, silenced, warn


def test_silence_holds_in_one_thread_and_ends():
    with pytest.warns(ReliabilityWarning) as shown, ThreadPoolExecutor(1) as pool:
        with silenced():
            warn("silenced")
            pool.submit(warn, "another thread").result()
        warn("afterwards")
    assert [str(each.message) for each in shown] == ["another thread", "afterwards"]
