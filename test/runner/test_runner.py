from helpers import codes, error_m, pipe


def test_when_time_jumps_back_the_run_starts_afresh(walk, messages):
    runner = pipe(messages + messages)
    assert codes(runner) == {"time_jumped_back"} and error_m(walk, runner) < 0.003
    assert len(runner.current.summary().stamps_ns) == 99
