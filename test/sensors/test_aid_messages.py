"""What the wheels' and the receivers' drivers really send."""

import numpy as np
import pytest
from helpers import MAKERS, codes, packed, runner_of

from slict2_ros import InputError
from slict2_ros.parameters.sources import load_config
from slict2_ros.sensors.aids import decode_fix, decode_wheels
from slict2_ros.sensors.messages import FIX, ODOMETRY, TWIST, WHEELS
from slict2_ros.sensors.topics import choose_topic, unused_aids
from slict2_ros.simulation.scenarios import EPOCH_NS

NAN, PLACE = np.nan, (48.1, 11.5, 565.0)
both_encodings = pytest.mark.parametrize("ros1", [False, True])
frames = pytest.mark.parametrize("frame", ["", "gps", "robot/base_link", "/slashed"])  # Their lengths move the padding.


@both_encodings
@frames
@pytest.mark.parametrize("kind", WHEELS)
def test_each_type_of_the_wheels_gives_its_twist_and_the_frame_of_that(kind, frame, ros1):
    message = packed(MAKERS[ros1].wheels(EPOCH_NS, frame, 1.25, kind, variance=0.01), ros1)
    assert decode_wheels(message) == (frame.lstrip("/"), (EPOCH_NS, (1.25, 0, 0), 0.0 if kind == TWIST else 0.01))
    with pytest.raises(InputError):
        decode_wheels(message._replace(data=message.data[:30]))


@both_encodings
@frames
def test_a_fix_is_decoded(frame, ros1):
    message = packed(MAKERS[ros1].fix(EPOCH_NS, frame, PLACE, (1.0, 4.0, 9.0), status=2), ros1)
    assert decode_fix(message) == (frame.lstrip("/"), (EPOCH_NS, PLACE, (1.0, 4.0, 9.0)))


def runner_after(*messages, **parameters):
    """With an IMU sample before each, at its time of arrival."""
    runner = runner_of(load_config([parameters]))
    for message in messages:
        runner.add(
            packed(MAKERS[False].imu(message.arrival_ns, "imu", (0, 0, 0), (0, 0, 9.8)), arrival_ns=message.arrival_ns)
        )
        runner.add(message)
    return runner


@pytest.mark.parametrize(
    ("place", "variances", "status", "form", "sigmas"),
    [
        (PLACE, (1, 4, 9), 0, 2, (1, 2, 3)),
        (PLACE, (1, 4, 9), 0, 0, (1.5, 1.5, 3)),  # a type of 0: the numbers mean nothing
        (PLACE, (0, 0, 0), 2, 2, (1.5, 1.5, 3)),
        (PLACE, (-1, -1, -1), 1, 3, (1.5, 1.5, 3)),
        ((48.1, 11.5, NAN), (4, 4, NAN), 0, 1, (2, 2, 4)),
        (PLACE, (1, 4, 9), -1, 2, None),
        (PLACE, (1, 4, 9), -2, 2, None),
        ((NAN, NAN, NAN), (NAN, NAN, NAN), 0, 1, None),
        ((0, 0, 0), (0, 0, 0), 0, 0, None),  # a message that was never filled in
        ((481e6, 115e6, 0), (1, 1, 1), 0, 2, None),
    ],
)
def test_a_fix_is_weighed_by_what_it_states_and_one_that_has_no_place_is_dropped(
    place, variances, status, form, sigmas
):
    runner = runner_after(
        packed(MAKERS[False].fix(EPOCH_NS, "imu", place, variances, status, form), arrival_ns=EPOCH_NS)
    )
    runner.process()
    fixes = runner.pipeline.result().fixes
    assert fixes["sigmas_m"].tolist() == ([list(sigmas)] if sigmas else [])
    np.testing.assert_array_equal(fixes["place"], np.reshape([place] * len(fixes), (-1, 3)))


@pytest.mark.parametrize("set_at", [0, 20])
def test_a_receiver_whose_clock_is_set_to_utc_is_kept_on_the_imus(set_at):
    arrivals_ns = EPOCH_NS + 200_000_000 * np.arange(60)
    stamps_ns = arrivals_ns - 50_000_000 + 3600 * 10**9 * (np.arange(60) >= set_at)
    messages = (
        packed(MAKERS[False].fix(stamp, "imu", PLACE, (1, 1, 1)), topic="/fix", arrival_ns=arrival)
        for stamp, arrival in zip(stamps_ns.tolist(), arrivals_ns.tolist(), strict=True)
    )
    runner = runner_after(*messages, gnss_topic="/fix")
    found_ns = np.array([each.stamp_ns for each in runner.sensors.take_aids()[1]])
    assert np.array_equal(found_ns[:set_at], stamps_ns[:set_at]) and np.abs(found_ns - arrivals_ns).max() <= 50_000_000
    assert codes(runner) == {"aid_clock"}


def test_readings_that_have_no_stamp_get_their_time_of_arrival():
    arrivals_ns = range(EPOCH_NS, EPOCH_NS + 10**9, 20_000_000)
    messages = (packed(MAKERS[False].wheels(0, "imu", 1.0), arrival_ns=each) for each in arrivals_ns)
    assert [each.stamp_ns for each in runner_after(*messages).sensors.take_aids()[0]] == list(arrivals_ns)


def test_readings_that_hold_no_speed_are_named():
    message = packed(MAKERS[False].wheels(EPOCH_NS, "imu", NAN), arrival_ns=EPOCH_NS)
    runner = runner_after(message, wheel_topic="/odom")
    runner.process()
    assert codes(runner) == {"wheels_not_finite"}


def test_aids_are_suggested_until_they_are_named_and_a_wrong_name_is_refused():
    types = {"/odom": ODOMETRY, "/fix": FIX, "/cmd_vel": "geometry_msgs/msg/Twist"}
    wheels, gnss = unused_aids(load_config([]), types)
    assert "/odom is" in wheels and "wheel_topic" in wheels and "/fix is" in gnss and "gnss_topic" in gnss
    assert unused_aids(load_config([{"gnss_topic": "fix"}]), types) == [wheels]
    assert choose_topic("gnss_topic", "fix", types) == "/fix"
    with pytest.raises(InputError, match="no wheel odometry on /cmd_vel; set wheel_topic to /odom"):
        choose_topic("wheel_topic", "/cmd_vel", types)
