"""What was found wrong with the input, or repaired. Each kind is said once, and counted."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

# Code: (what happened, what to do). The troubleshooting page is made from this table.
CATALOGUE = {
    "accel_in_g": (
        "the accelerometer reads {norm:.2f} for gravity, so it is taken to be in g",
        "Set accel_unit to g to say so.",
    ),
    "accel_in_si": (
        "the accelerometer reads {norm:.2f} for gravity, so it is taken to be in m/s^2, not the preset's g",
        "Set accel_unit to m/s^2 to say so.",
    ),
    "accel_scale": (
        "the accelerometer reads {norm:.2f} for gravity, which does not fit the unit {unit}",
        "Check accel_unit, and that the driver does not remove gravity.",
    ),
    "gravity_missing": (
        "the accelerometer reads only {norm:.2f} for gravity, so its driver removes gravity, and the poses will be wrong",
        "Switch that off in the driver, or use its topic of raw readings.",
    ),
    "imu_sign": (
        "the {sensor} agrees with the lidar only with the opposite sign on {axes}, and is corrected",
        "Set {name} to {value} to say so.",
    ),
    "imu_scale": (
        "the {sensor} has the wrong scale on {axes}: it reads {ratio:.2f} times what the lidar shows, and is corrected",
        "Check the range that its driver assumes, or set {name} to {value} to say so.",
    ),
    "imu_axis_stuck": (
        "the IMU is stuck at one value on {axes}, while the rig moves, so the poses will be wrong",
        "Check the IMU and its driver.",
    ),
    "gyro_unit": (
        "the gyro agrees with the lidar only if it is in {unit}, so it is taken to be",
        "Set gyro_unit to {unit} to say so.",
    ),
    "imu_repeated": (
        "the IMU repeats samples, and the copies are dropped",
        "Check that only one driver publishes the topic, and that it polls no faster than the IMU samples.",
    ),
    "imu_frozen": (
        "the IMU is frozen: its driver repeats the same reading under new stamps. Those are dropped, so there are no poses until it recovers",
        "Check the IMU's cable and power, and restart its driver.",
    ),
    "imu_bunched": (
        "IMU stamps come in bunches, and are spread evenly",
        "Have the driver stamp with the sensor's clock, not on arrival.",
    ),
    "imu_backward": (
        "IMU samples are out of order (a stamp went {seconds:.3g} s backward or ahead), and are dropped",
        "Check the driver's clock.",
    ),
    "imu_not_finite": ("IMU samples that are NaN or not finite are dropped", "Check the driver and its cable."),
    "imu_absurd": (
        "IMU samples far from their neighbours, or beyond any sensor's range, are dropped",
        "Check the driver and its cable.",
    ),
    "imu_gap": (
        "the IMU has a gap of {seconds:.2f} s, which the lidar bridges alone",
        "Check the cable, the recorder's load and the topic's QoS.",
    ),
    "imu_saturated": (
        "the gyro saturates at {limit:.2f} rad/s, and the lidar is trusted there",
        "Choose a wider range in the IMU's settings.",
    ),
    "imu_slow": (
        "the IMU is slow ({hertz:.0f} Hz), so its samples are interpolated",
        "100 Hz or more is better for quick motion.",
    ),
    "imu_too_fast": (
        "the IMU sends more than {hertz} samples a second, and the surplus is dropped",
        "Lower its rate, or check its stamps.",
    ),
    "scans_uncovered": (
        "scans are dropped, because the IMU's stamps do not cover them",
        "Check that the IMU runs, and on the lidar's clock.",
    ),
    "scan_backward": (
        "scans of {lidar} that repeat or go backward in time are dropped",
        "Check the driver's clock, and that only one driver runs.",
    ),
    "scan_ahead": (
        "scans of {lidar} with a stamp far ahead of their neighbours' are dropped",
        "Check the driver's clock.",
    ),
    "lidar_gap": (
        "{lidar} has a gap of {seconds:.2f} s in its scans",
        "Check the cable, the recorder's load and the topic's QoS.",
    ),
    "few_points": (
        "{lidar} has too few valid points, so the IMU carries on alone",
        "Uncover the lidar, or check min_range_m and max_range_m.",
    ),
    "tagged_noise": (
        "{lidar} tags {share:.0%} of a scan's points as noise, and they are dropped",
        "Clean its window. If the air is clear, set {lidar}_use_tag to false.",
    ),
    "haze": (
        "{share:.0%} of a scan of {lidar} is scattered like dust, fog or spray, and those points are dropped",
        "Tracking goes on with the rest. If the air is clear, clean the lidar's window.",
    ),
    "no_point_times": (
        "{lidar} has no usable point times, so they are recovered from the sweep",
        "Have the driver send them, or set {lidar}_time_field to sweep.",
    ),
    "instant_cloud": (
        "{lidar} has no point times and its clouds are taken in an instant, so they are not deskewed",
        "Set {lidar}_time_field to none to say so.",
    ),
    "cloud_deskewed": (
        "the clouds of {lidar} are deskewed already, to {ms:+.0f} ms from their stamps, so their point times are ignored",
        "Set {lidar}_time_field to none{also} to say so. Raw clouds are better still.",
    ),
    "cloud_unit": (
        "the points of {lidar} are in {unit}, and are scaled to metres",
        "Set {lidar}_scale to {value} to say so.",
    ),
    "cloud_mirrored": (
        "the clouds of {lidar} are left-handed: they agree with the IMU only with the opposite sign on {axes}, and are corrected",
        "Set {lidar}_scale to {value} to say so. If the map then comes out mirrored, it is the IMU that is left-handed.",
    ),
    "cloud_in_world": (
        "the clouds of {lidar} stand still while the IMU turns ({figures}), so they are given in a world frame, and the poses will be wrong",
        "Use the driver's own topic, whose points are in the lidar's frame. Or is the IMU on something else than the lidar?",
    ),
    "not_rigid": (
        "{lidar} is not rigid with the IMU: it turns {how} ({figures}), so the poses will be wrong",
        "Hold that joint still, use an IMU that moves with the lidar, or have the driver give the points in the body's frame.",
    ),
    "stray_point_times": (
        "some point times of {lidar} lie far outside the scan, and those points are dropped",
        "Check the driver's version and clock.",
    ),
    "clocks_differ": (
        "{lidar} and the IMU are on different clocks, {seconds:.3f} s apart, and are aligned by arrival",
        "Synchronise them (PTP), or set {lidar}_time_offset_s. If the lidar has the true time, set output_clock to lidar.",
    ),
    "time_offset": (
        "{lidar} has a time offset of {ms:+.1f} ms to the IMU, which is applied",
        "Set {lidar}_time_offset_s to {seconds:.4f} to say so. If the lidar has the true time, set output_clock to lidar.",
    ),
    "clock_stepped": (
        "the time offset of {lidar} to the IMU has changed by {ms:+.0f} ms before {at_s:.1f} s, and the new one is applied",
        "Synchronise their clocks (PTP). If the lidar has the true time, set output_clock to lidar.",
    ),
    "clock_drifts": (
        "the clock of {lidar} drifts against the IMU's by {ms:+.3g} ms a second, and the time offset follows it",
        "Synchronise their clocks (PTP), and leave {lidar}_time_offset_s at auto. If the lidar has the true time, set output_clock to lidar.",
    ),
    "clock_rate": (
        "the stamps of {whose} run at {rate:.2f} times the true rate, so the poses will be wrong",
        "Check the driver's unit of time and its clock source, and use_sim_time.",
    ),
    "stamp_at_end": (
        "{lidar} has a time offset of {ms:+.1f} ms, so its stamp is taken to be the scan's end",
        "Set {lidar}_stamp to end to say so.",
    ),
    "extrinsic_turned": (
        "the extrinsic of {lidar} is wrong by a turn of {degrees:.0f} degrees, and is corrected",
        "Set {lidar}_extrinsic to {value}, or run slict2 calibrate.",
    ),
    "extrinsic_refined": (
        "the extrinsic of {lidar} is off by {degrees:.1f} degrees and {cm:.1f} cm, more than its tolerance, and is corrected",
        "Run slict2 calibrate, or set {lidar}_extrinsic to {value}.",
    ),
    "extrinsic_bounded": (
        "the extrinsic of {lidar} is kept within its tolerance of what was set, but the data ask for more than "
        "{degrees:.1f} degrees and {cm:.1f} cm",
        "Check {lidar}_extrinsic, run slict2 calibrate, or set estimate_extrinsic to true.",
    ),
    "extrinsic_assumed": (
        "no extrinsic is known for {lidar}, so {what} is assumed",
        "Set {lidar}_extrinsic, or choose the rig's preset.",
    ),
    "extrinsic_moved": (
        "the extrinsic of {lidar} was taken from /tf, where the link from {parent} to {child} has since changed, so poses may be wrong",
        "The lidar must be rigid with the IMU: hold that joint still, or use an IMU that moves with the lidar.",
    ),
    "setting_questioned": (
        "{name} is kept as it was set, but the data fit {value} better",
        "Check {name}, or set it to auto.",
    ),
    "time_jumped_back": (
        "time jumped back by {seconds:.1f} s, so the run starts afresh",
        "That is expected when a bag loops. Otherwise a clock was set back: let it settle before the drivers start.",
    ),
    "time_jumped_ahead": (
        "the stamps of both sensors jump ahead by {seconds:.1f} s: the host's date was set, or the recording paused. Poses go on at the new stamps",
        "Let the clock settle (NTP or PTP) before the drivers start.",
    ),
    "motion_unheld": (
        "from {at_s:.1f} s the scans have too few surfaces to constrain the motion in every direction, so the speed is "
        "not known and poses are not called tracking",
        "Start at rest, or where walls or posts face every way. Tracking resumes once they do.",
    ),
    "imu_disagrees": (
        "from {at_s:.1f} s the IMU disagrees with the lidar about the motion, so poses are not called tracking",
        "That happens in a lift or a moving vehicle, and where the map is wrong. Otherwise check the IMU's signs and scale.",
    ),
    "sensors_compared": (
        "the fit stays poor, and no repair helps. Of {lidar} and the IMU, {figures}",
        "If turn rates disagree, check that the two are rigid with each other; if acceleration, the accelerometer; if scale, the points' unit; if time, the clocks. If all agree, check the point times and the scene.",
    ),
    "mostly_wrong": (
        "the trajectory is probably wrong: {wrong} of the {moving} scans in motion were lost, fitted poorly or disagreed with the IMU",
        "Do not use it. The warnings before this one give the cause.",
    ),
    "tracking_lost": (
        "tracking is lost at {at_s:.1f} s, and poses are withheld until the scans fit the map again",
        "Run slict2 inspect on a recording to find the cause.",
    ),
    "tracking_regained": ("tracking is regained at {at_s:.1f} s", "Nothing needs doing."),
    "new_segment": (
        "the estimate {why} at {at_s:.1f} s, so a new segment starts from the last good pose",
        "Segments are not aligned with each other, unless loop_closure joins them. Check the extrinsic and the IMU.",
    ),
    "segments_joined": ("loop closure has aligned a segment with an earlier one", "Nothing needs doing."),
    "loops_given_up": (
        "no more keyframes can be kept in {path}, so loop closure is given up, and the results are not corrected",
        "Free some space, or set TMPDIR.",
    ),
    "not_localised": (
        "the scans are not found in the loaded map so far, and the search goes on",
        "Check map_path, or give initial_pose.",
    ),
    "left_map": (
        "the scans no longer match the loaded map, so the run carries on as odometry",
        "It locks on again when it returns.",
    ),
    "map_not_cleared": (
        "no more scans can be kept in {path}, so passers-by may stay in the saved map",
        "Free some space, or set TMPDIR.",
    ),
    "bad_message": ("unreadable messages on {topic} are skipped: {why}", "Check the driver or the recording."),
    "bag_truncated": (
        "{path} is truncated or damaged, and is read as far as it goes",
        "Its recorder was probably killed.",
    ),
    "unknown_parameter": ("there is no parameter {name!r}, so it is ignored", "Did you mean {nearest!r}?"),
    "base_unlinked": (
        "TF has no fixed link from {name} to a sensor ({sensors}), so the poses are those of {child}",
        "Publish one on /tf_static, or set base_frame.",
    ),
    "tf_parent_taken": (
        "{name} already has the parent {parent} on TF, so no second one is published",
        "Set base_frame to the top of the robot's tree, or publish_tf to false.",
    ),
    "tf_shared": (
        "another node also publishes {parent} to {name} on TF",
        "Switch one off (publish_tf), or give each its own frames.",
    ),
    "overload": (
        "the estimator cannot keep up, and drops the oldest scans",
        "Lower points_per_scan, or play the bag slower.",
    ),
    "scans_lost": (
        "scans on {topic} are lost in transport",
        "Make the topic reliable, or {remedy}.",
    ),
}


@dataclass
class Finding:
    code: str
    message: str
    count: int = 1


class Findings:
    """A run's log, which every stage writes to. Whoever shows findings to the user takes the new ones from it."""

    def __init__(self) -> None:
        self._found: dict[tuple[object, ...], Finding] = {}
        self._new: deque[Finding] = deque()

    def note(self, code: str, count: int = 1, **values: object) -> None:
        """`values` fill in the catalogue's message.

        A repeat about the same lidar, name, topic or path is only counted.
        """
        key = (code, *(values.get(subject) for subject in ("lidar", "name", "topic", "path")))
        if key in self._found:
            self._found[key].count += count
            return
        what, remedy = CATALOGUE[code]
        finding = self._found[key] = Finding(code, f"{what}. {remedy}".format(**values), count)
        self._new.append(finding)

    def retract(self, *codes: str) -> None:
        """For findings that a repair has made untrue."""
        self._found = {key: finding for key, finding in self._found.items() if finding.code not in codes}

    def take_new(self) -> list[Finding]:
        """Those first noted since the last call. Other threads may note meanwhile, but only one may take."""
        return [self._new.popleft() for _ in range(len(self._new))]

    def __iter__(self) -> Iterator[Finding]:
        return iter(list(self._found.values()))
