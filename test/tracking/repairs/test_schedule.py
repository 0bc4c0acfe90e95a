from types import SimpleNamespace

from slict2_ros.tracking.repairs.kind import Trigger
from slict2_ros.tracking.repairs.schedule import Schedule


def record(moving=True, poor=False, lidar=0, strained=False):
    return SimpleNamespace(
        is_moving=moving, fits_poorly=poor, misses_map=poor, is_strained=strained, lidar=lidar, time_s=0.0
    )


def when(trigger, records, schedule, is_checking=False):
    """After how many of the records it was due."""
    counts = []
    for count, each in enumerate(records, 1):
        schedule.note(each)
        counts += [count] * (trigger in dict(schedule.due(each, is_checking)))
    return counts


def test_a_fit_that_stays_poor_is_examined_ever_more_rarely():
    assert when(Trigger.POOR_FIT, [record(poor=True)] * 70, Schedule(1)) == [2, 7, 14, 24, 39, 61]


def test_an_imu_that_stays_strained_is_examined_ever_more_rarely_and_only_in_motion():
    assert when(Trigger.STRAIN, [record(strained=True)] * 400, Schedule(1)) == [25, 50, 100, 200, 400]
    assert not when(Trigger.STRAIN, [record(moving=False, strained=True)] * 400, Schedule(1))


def test_single_poor_scans_set_off_nothing_but_one_lidar_of_two_does():
    assert not when(Trigger.POOR_FIT, [record(poor=True), record()] * 9, Schedule(1))
    assert when(Trigger.POOR_FIT, [record(poor=True, lidar=1), record()] * 2, Schedule(2)) == [3]


def test_only_scans_in_motion_bring_the_routine_check_and_prove_the_calibration():
    schedule = Schedule(1)
    assert not when(Trigger.ROUTINE, [record(moving=False)] * 500 + [record()] * 29, schedule)
    assert not schedule.is_proven
    assert when(Trigger.ROUTINE, [record()] * 300, schedule) == [1] and schedule.is_proven


def test_a_poor_fit_after_an_hour_is_examined_at_once_and_its_onset_is_known():
    schedule, onset = Schedule(1), record(poor=True)
    when(Trigger.POOR_FIT, [record(poor=True)] * 400 + [record()] * 36_000, schedule)
    assert when(Trigger.ONSET, [onset], schedule) == [1]
    assert when(Trigger.POOR_FIT, [record(poor=True)] * 6, schedule) == [1, 6] and schedule.onset is onset


def test_only_a_poor_fit_interrupts_a_check():
    schedule = Schedule(1)
    assert not when(Trigger.ROUTINE, [record()] * 40, schedule, is_checking=True)
    assert when(Trigger.POOR_FIT, [record(poor=True)] * 2, schedule, is_checking=True) == [2]


def test_a_refinement_that_gained_nothing_is_not_tried_again_until_after_a_repair():
    schedule = Schedule(1)
    assert when(Trigger.MOTION, [record()] * 9, schedule) == [8, 9]
    schedule.note_examination(Trigger.MOTION, repaired=False)
    assert not when(Trigger.MOTION, [record()] * 100, schedule)
    schedule.note_examination(Trigger.POOR_FIT, repaired=True)
    assert when(Trigger.MOTION, [record()] * 8, schedule) == [8]
