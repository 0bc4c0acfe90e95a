import pytest

from slict2_ros.core.kernels.threads import ThreadGovernor


@pytest.mark.parametrize(("together_s", "mostly_alone"), [(0.001, False), (0.01, True)])
def test_threads_are_given_up_while_they_are_slower(together_s, mostly_alone):
    governor, alone = ThreadGovernor(2), 0
    for _ in range(1000):
        alone += governor.threads == 1
        governor.observe(0.002 if governor.threads == 1 else together_s)
    assert alone > 900 if mostly_alone else alone < 100
