from types import SimpleNamespace

from slict2_ros.tracking.repairs.kind import Trigger
from slict2_ros.tracking.repairs.schedule import Schedule


def record(moving=True, poor=False, lidar=0):
    return SimpleNamespace(is_moving=moving, fits_poorly=poor, lidar=lidar)


def when(trigger, records, schedule):
    """After how many of the records it was due."""
    return [count for count, each in enumerate(records, 1) if trigger in dict(schedule.due(each))]


def test_a_fit_that_stays_poor_is_examined_ever_more_rarely():
    assert when(Trigger.POOR_FIT, [record(poor=True)] * 70, Schedule(1)) == [2, 7, 14, 24, 39, 61]


def test_single_poor_scans_set_off_nothing_but_one_lidar_of_two_does():
    assert not when(Trigger.POOR_FIT, [record(poor=True), record()] * 9, Schedule(1))
    assert when(Trigger.POOR_FIT, [record(poor=True, lidar=1), record()] * 2, Schedule(2)) == [3]


def test_only_scans_in_motion_bring_the_routine_check_and_trust():
    schedule = Schedule(1)
    assert when(Trigger.ROUTINE, [record(moving=False)] * 500 + [record()] * 299, schedule) == [530]
    assert not schedule.is_trusted
    schedule.due(record())
    assert schedule.is_trusted


def test_a_refinement_is_not_tried_again_at_once():
    schedule = Schedule(1)
    assert when(Trigger.MOTION, [record()] * 9, schedule) == [8, 9]
    schedule.note_examination(Trigger.MOTION, repaired=False)
    assert when(Trigger.MOTION, [record()] * 8, schedule) == [8]
