"""Every kind of finding. The page of findings in the docs is made from this table."""

from enum import Enum
from typing import NamedTuple


class Effect(Enum):
    """What a finding means for the result. The verdict of a run rests on it."""

    REPAIRED = "repaired"
    REMARK = "remark"  # Something was lost or is in doubt, and the rest may be sound.
    RUIN = "ruins the run"


class Entry(NamedTuple):
    what: str
    remedy: str
    effect: Effect = Effect.REMARK
    counts: str = ""  # what each occurrence is. Empty for a standing fact, which is one however often it is noticed.


CATALOGUE = {
    "accel_in_g": Entry(
        "the accelerometer reads {norm:.2f} for gravity, so it is taken to be in g",
        "Set accel_unit to g to say so.",
        Effect.REPAIRED,
    ),
    "accel_in_si": Entry(
        "the accelerometer reads {norm:.2f} for gravity, so it is taken to be in m/s^2, not the preset's g",
        "Set accel_unit to m/s^2 to say so.",
        Effect.REPAIRED,
    ),
    "accel_scale": Entry(
        "the accelerometer reads {norm:.2f} for gravity, which does not fit the unit {unit}",
        "Check accel_unit, and that the driver does not remove gravity.",
    ),
    "gravity_missing": Entry(
        "the accelerometer reads only {norm:.2f} for gravity, so its driver removes gravity, and the poses will be wrong",
        "Switch that off in the driver, or use its topic of raw readings.",
        Effect.RUIN,
    ),
    "imu_sign": Entry(
        "the {sensor} agrees with the lidar only with the opposite sign on {axes}, and is corrected",
        "Set {name} to {value} to say so.",
        Effect.REPAIRED,
    ),
    "imu_scale": Entry(
        "the {sensor} has the wrong scale on {axes}: it reads {ratio:.2f} times what the lidar shows, and is corrected",
        "Check the range that its driver assumes, or set {name} to {value} to say so.",
        Effect.REPAIRED,
    ),
    "imu_axis_stuck": Entry(
        "the IMU is stuck at one value on {axes}, while the rig moves, so the poses will be wrong",
        "Check the IMU and its driver.",
        Effect.RUIN,
    ),
    "gyro_unit": Entry(
        "the gyro agrees with the lidar only if it is in {unit}, so it is taken to be",
        "Set gyro_unit to {unit} to say so.",
        Effect.REPAIRED,
    ),
    "imu_repeated": Entry(
        "the IMU repeats samples, and the copies are dropped",
        "Check that only one driver publishes the topic, and that it polls no faster than the IMU samples.",
        Effect.REPAIRED,
    ),
    "imu_frozen": Entry(
        "the IMU is frozen: its driver repeats the same reading under new stamps. Those are dropped, so there are no poses until it recovers",
        "Check the IMU's cable and power, and restart its driver.",
        counts="time",
    ),
    "imu_bunched": Entry(
        "IMU stamps come in bunches, and are spread evenly",
        "Have the driver stamp with the sensor's clock, not on arrival.",
        Effect.REPAIRED,
    ),
    "imu_backward": Entry(
        "IMU samples are out of order (a stamp went {seconds:.3g} s backward or ahead), and are dropped",
        "Check the driver's clock.",
        counts="sample",
    ),
    "imu_not_finite": Entry(
        "IMU samples that are NaN or not finite are dropped", "Check the driver and its cable.", counts="sample"
    ),
    "imu_absurd": Entry(
        "IMU samples far from their neighbours, or beyond any sensor's range, are dropped",
        "Unless the rig took a hard knock, check the driver and its cable.",
        counts="sample",
    ),
    "imu_gap": Entry(
        "the IMU has a gap of {seconds:.2f} s, which the lidar bridges alone",
        "Check the cable, the recorder's load and the topic's QoS.",
        counts="gap",
    ),
    "imu_saturated": Entry(
        "the gyro saturates at {limit:.2f} rad/s, and the lidar is trusted there",
        "Choose a wider range in the IMU's settings.",
        counts="scan",
    ),
    "accel_saturated": Entry(
        "the accelerometer is clipped at {limit:.1f} g, as in a bump or a hard landing, and the lidar is trusted there",
        "If that happens often, choose a wider range in the IMU's settings.",
        Effect.REPAIRED,
        counts="scan",
    ),
    "imu_shock": Entry(
        "the accelerometer jumps by {size:.0f} g from one sample to the next, as in a shock, and the lidar is trusted there",
        "If the rig took no knock, check the IMU's mount and cable.",
        Effect.REPAIRED,
        counts="scan",
    ),
    "bias_drifts": Entry(
        "the {name}'s bias moves quickly, as it does while an IMU warms or cools, and is followed",
        "For the best result, let the IMU reach its working temperature first.",
        Effect.REPAIRED,
    ),
    "imu_slow": Entry(
        "the IMU is slow ({hertz:.0f} Hz), so its samples are interpolated",
        "100 Hz or more is better for quick motion.",
    ),
    "imu_too_fast": Entry(
        "the IMU sends more than {hertz} samples a second, and the surplus is dropped",
        "Lower its rate, or check its stamps.",
    ),
    "scans_uncovered": Entry(
        "scans are dropped, because the IMU's stamps do not cover them",
        "Check that the IMU runs, and on the lidar's clock.",
        counts="scan",
    ),
    "scan_backward": Entry(
        "scans of {lidar} that repeat or go backward in time are dropped",
        "Check the driver's clock, and that only one driver runs.",
        counts="scan",
    ),
    "scan_ahead": Entry(
        "scans of {lidar} with a stamp far ahead of their neighbours' are dropped",
        "Check the driver's clock.",
        counts="scan",
    ),
    "lidar_gap": Entry(
        "{lidar} has a gap of {seconds:.2f} s in its scans",
        "Check the cable, the recorder's load and the topic's QoS.",
        counts="gap",
    ),
    "sensor_stopped": Entry(
        "{name} stops at {at_s:.1f} s, though the recording goes on for another {seconds:.1f} s",
        "Check its cable, its power and its driver.",
    ),
    "few_points": Entry(
        "{lidar} has too few valid points, so the IMU carries on alone, or with any wheels",
        "Uncover the lidar, or check min_range_m and max_range_m.",
        counts="scan",
    ),
    "tagged_noise": Entry(
        "{lidar} tags {share:.0%} of a scan's points as noise, and they are dropped",
        "Clean its window. If the air is clear, set {lidar}_use_tag to false.",
        counts="scan",
    ),
    "haze": Entry(
        "{share:.0%} of a scan of {lidar} is scattered like dust, fog or spray, and those points are dropped",
        "Tracking goes on with the rest. If the air is clear, clean the lidar's window.",
        counts="scan",
    ),
    "misses_at_range": Entry(
        "{lidar} puts rays that hit nothing at its greatest range, {range_m:.4g} m, and those points are dropped",
        "Set max_range_m a little below that to say so.",
        Effect.REPAIRED,
    ),
    "no_point_times": Entry(
        "{lidar} has no usable point times, so they are guessed from the sweep for as long as that fits",
        "Have the driver send them, or set {lidar}_time_field to sweep.",
        Effect.REPAIRED,
    ),
    "instant_cloud": Entry(
        "{lidar} has no point times and its clouds are taken in an instant, so they are not deskewed",
        "Set {lidar}_time_field to none to say so.",
        Effect.REPAIRED,
    ),
    "cloud_deskewed": Entry(
        "the clouds of {lidar} are deskewed already, to {ms:+.0f} ms from their stamps, so their point times are ignored",
        "Set {lidar}_time_field to none{also} to say so. Raw clouds are better still.",
        Effect.REPAIRED,
    ),
    "cloud_unit": Entry(
        "the points of {lidar} are in {unit}, and are scaled to metres",
        "Set {lidar}_scale to {value} to say so.",
        Effect.REPAIRED,
    ),
    "cloud_mirrored": Entry(
        "the clouds of {lidar} are left-handed: they agree with the IMU only with the opposite sign on {axes}, and are corrected",
        "Set {lidar}_scale to {value} to say so. If the map then comes out mirrored, it is the IMU that is left-handed.",
        Effect.REPAIRED,
    ),
    "cloud_in_world": Entry(
        "the clouds of {lidar} stand still while the IMU turns ({figures}), so they are given in a world frame, and the poses will be wrong",
        "Use the driver's own topic, whose points are in the lidar's frame. Or is the IMU on something else than the lidar?",
        Effect.RUIN,
    ),
    "not_rigid": Entry(
        "{lidar} is not rigid with the IMU: it turns {how} ({figures}), so the poses will be wrong",
        "Hold that joint still, use an IMU that moves with the lidar, or have the driver give the points in the body's frame.",
        Effect.RUIN,
    ),
    "stray_point_times": Entry(
        "some point times of {lidar} lie far outside the scan, and those points are dropped",
        "Check the driver's version and clock.",
        counts="scan",
    ),
    "clocks_differ": Entry(
        "{lidar} and the IMU are on different clocks, {seconds:.3f} s apart, and are aligned by arrival",
        "Synchronise them (PTP), or set {lidar}_time_offset_s. If the lidar has the true time, set output_clock to lidar.",
        Effect.REPAIRED,
    ),
    "time_offset": Entry(
        "{lidar} has a time offset of {ms:+.1f} ms to the IMU, which is applied",
        "Set {lidar}_time_offset_s to {seconds:.4f} to say so. If the lidar has the true time, set output_clock to lidar.",
        Effect.REPAIRED,
    ),
    "stamps_jitter": Entry(
        "the stamps of {lidar} jitter by {ms:.0f} ms, so its scans are spaced evenly instead",
        "Have the driver stamp with the sensor's clock, not on arrival.",
        Effect.REPAIRED,
    ),
    "clock_stepped": Entry(
        "the time offset of {lidar} to the IMU has changed by {ms:+.0f} ms before {at_s:.1f} s, and the new one is applied",
        "Synchronise their clocks (PTP). If the lidar has the true time, set output_clock to lidar.",
        Effect.REPAIRED,
        counts="time",
    ),
    "clock_drifts": Entry(
        "the clock of {lidar} drifts against the IMU's by {ms:+.3g} ms a second, and the time offset follows it",
        "Synchronise their clocks (PTP), and leave {lidar}_time_offset_s at auto. If the lidar has the true time, set output_clock to lidar.",
        Effect.REPAIRED,
    ),
    "clock_rate": Entry(
        "the stamps of {whose} run at {rate:.2f} times the true rate, so the poses will be wrong",
        "Check the driver's unit of time and its clock source, and use_sim_time.",
        Effect.RUIN,
    ),
    "stamp_at_end": Entry(
        "{lidar} has a time offset of {ms:+.1f} ms, so its stamp is taken to be the scan's end",
        "Set {lidar}_stamp to end to say so.",
        Effect.REPAIRED,
    ),
    "extrinsic_turned": Entry(
        "the extrinsic of {lidar} is wrong by a turn of {degrees:.0f} degrees, and is corrected",
        "Set {lidar}_extrinsic to {value}, or run slict2 calibrate.",
        Effect.REPAIRED,
    ),
    "extrinsic_refined": Entry(
        "the extrinsic of {lidar} is off by {degrees:.1f} degrees and {cm:.1f} cm, more than its tolerance, and is corrected",
        "Run slict2 calibrate, or set {lidar}_extrinsic to {value}.",
        Effect.REPAIRED,
    ),
    "extrinsic_bounded": Entry(
        "the extrinsic of {lidar} is kept within its tolerance of what was set, but the data ask for more than {degrees:.1f} degrees and {cm:.1f} cm",
        "Check {lidar}_extrinsic, run slict2 calibrate, or raise extrinsic_sigma_deg and extrinsic_sigma_m.",
    ),
    "extrinsic_assumed": Entry(
        "no extrinsic is known for {lidar}, so {what} is assumed", "Set {lidar}_extrinsic, or choose the rig's preset."
    ),
    "extrinsic_contradicted": Entry(
        "the extrinsic of {lidar} is kept as it was set, but /tf_static gives one that differs by {degrees:.0f} degrees and {cm:.0f} cm",
        "Set {lidar}_extrinsic to auto if TF is right, and otherwise correct TF.",
    ),
    "extrinsic_moved": Entry(
        "the extrinsic of {lidar} was taken from /tf, where the link from {parent} to {child} has since changed, so poses may be wrong",
        "The lidar must be rigid with the IMU: hold that joint still, or use an IMU that moves with the lidar.",
    ),
    "setting_questioned": Entry(
        "{name} is kept as it was set, but the data fit {value} better", "Check {name}, or set it to auto."
    ),
    "time_jumped_back": Entry(
        "time jumped back by {seconds:.1f} s, so the run starts afresh",
        "That is expected when a bag loops. Otherwise a clock was set back: let it settle before the drivers start.",
        counts="time",
    ),
    "time_jumped_ahead": Entry(
        "the stamps of both sensors jump ahead by {seconds:.1f} s: the host's date was set, or the recording paused. Poses go on at the new stamps",
        "Let the clock settle (NTP or PTP) before the drivers start.",
        counts="time",
    ),
    "motion_unheld": Entry(
        "from {at_s:.1f} s the scans have too few surfaces to constrain the motion in every direction, so the speed is not known and poses are not called tracking",
        "Start at rest, or where walls or posts face every way. Tracking resumes once they do.",
        counts="time",
    ),
    "wheels_disagree": Entry(
        "the wheels keep disagreeing with the lidar, and are not used until they agree: they read {ratio:.2f} times its speed",
        "Check the sign and the wheel radius in their driver, and that wheel_topic is theirs.",
        counts="scan",
    ),
    "wheels_slip": Entry(
        "from {from_s:.1f} s the wheels disagree with the IMU where the lidar needs their help, so the IMU carries on alone",
        "That happens when they spin or skid, or the robot is carried. Otherwise check their driver's sign.",
        counts="scan",
    ),
    "wheels_not_finite": Entry(
        "some of the wheels' readings hold no speed, and are dropped", "Check their driver.", counts="reading"
    ),
    "wheels_unlinked": Entry(
        "TF has no fixed link from the wheels' frame {frame!r} to a sensor, so they are not used",
        "Publish one on /tf_static, or set wheel_extrinsic.",
    ),
    "antenna_unlinked": Entry(
        "TF has no fixed link from the antenna's frame {frame!r} to a sensor, so its place is estimated, and heights may be out by as much as it is above the IMU",
        "Publish one on /tf_static, or set gnss_antenna.",
    ),
    "no_fix": Entry(
        "the GNSS receiver has given no fix, so the map is not placed on the Earth",
        "Give its antenna a view of the sky, and check gnss_topic.",
    ),
    "fixes_unfit": Entry(
        "the GNSS fixes do not show which way the path runs, so the map is not placed on the Earth",
        "Go further in the open, by some tens of times the fixes' error, and check that gnss_topic is of this rig.",
    ),
    "fixes_scatter": Entry(
        "the GNSS fixes miss the path by {scatter_m:.2f} m, though they state {stated_m:.2f} m, and are weighed by that",
        "Check the antenna's place, and the covariance that the driver sends.",
        Effect.REPAIRED,
    ),
    "fixes_lack_height": Entry(
        "the GNSS fixes have no altitude, so the datum's height is set to 0, and heights count from the start",
        "Have the receiver send GGA, with the geoid's separation.",
    ),
    "map_lacks_datum": Entry(
        "the loaded map has no datum, so the GNSS fixes are not used",
        "Make the map with gnss_topic, and load its map.ply; or leave gnss_topic empty.",
    ),
    "crs_elsewhere": Entry(
        "the map lies outside the area of the crs {crs}, so LAS and LAZ are in its UTM zone",
        "Give the right crs to slict2 export.",
    ),
    "aid_clock": Entry(
        "the stamps on {topic} are {seconds:.1f} s from the IMU's, so they are aligned by when the messages arrive",
        "For the best result, stamp both on one clock.",
        Effect.REPAIRED,
    ),
    "imu_disagrees": Entry(
        "from {at_s:.1f} s the IMU disagrees with the lidar about the motion, so poses are not called tracking",
        "That happens in a lift or a moving vehicle, and where the map is wrong. Otherwise check the IMU's signs and scale.",
        counts="time",
    ),
    "scene_moves": Entry(
        "from about {at_s:.0f} s a part of the scene moves, such as a vehicle or a door, and is left out of the poses and the map",
        "Nothing needs doing.",
        Effect.REPAIRED,
        counts="time",
    ),
    "carried_along": Entry(
        "from about {at_s:.0f} s all that holds one direction moves, as a lift or a door close ahead does, so the IMU alone carries the pose that way",
        "Those poses are not called tracking, and their error stays. If nothing moved, check the IMU.",
        counts="time",
    ),
    "sensors_compared": Entry(
        "the fit stays poor, and no repair helps. Of {lidar} and the IMU, {figures}",
        "If turn rates disagree, check that the two are rigid with each other; if acceleration, the accelerometer; if scale, the points' unit; if time, the clocks. If all agree, check the point times and the scene.",
    ),
    "mostly_wrong": Entry(
        "the trajectory is probably wrong: {wrong} of the {moving} scans in motion were lost, fitted poorly or disagreed with the IMU",
        "Do not use it. The warnings before this one give the cause.",
        Effect.RUIN,
    ),
    "tracking_lost": Entry(
        "tracking is lost at {at_s:.1f} s, and poses are withheld until the scans fit the map again",
        "Run slict2 inspect on a recording to find the cause.",
        counts="time",
    ),
    "tracking_regained": Entry(
        "tracking is regained at {at_s:.1f} s", "Nothing needs doing.", Effect.REPAIRED, counts="time"
    ),
    "new_segment": Entry(
        "the estimate {why} at {at_s:.1f} s, so a new segment starts from the last good pose",
        "It is not aligned with the rest until the rig sees a known place. Check the extrinsic and the IMU.",
        counts="segment",
    ),
    "match_withdrawn": Entry(
        "a place was taken for another that looks the same, and later scans have shown the mistake",
        "The saved files are without it. Live poses in the frame map were wrong meanwhile.",
        Effect.REPAIRED,
        counts="time",
    ),
    "not_localised": Entry(
        "the scans are not found in the loaded map so far, and the search goes on",
        "Check map_path, or give initial_pose.",
    ),
    "place_ambiguous": Entry(
        "the scans fit several places in the loaded map about as well, so there is no pose in it so far",
        "Move on until they differ, or give initial_pose. Among like storeys it needs the height.",
    ),
    "place_unfurnished": Entry(
        "the walls fit the loaded map but most of what stands between them differs, so this may be another floor",
        "If it is the mapped place, give initial_pose, or map it again.",
    ),
    "map_differs": Entry(
        "much of the place differs from the loaded map, so it may be another floor than the initial pose says",
        "If it is the mapped place, map it again.",
    ),
    "left_map": Entry(
        "the scans no longer match the loaded map, so the run carries on as odometry",
        "It locks on again when it returns.",
        counts="time",
    ),
    "store_full": Entry(
        "no more scans can be stored in {path} ({why}), so parts of the map will be missing",
        "Tracking goes on, and the trajectory is whole. Free some space; without an output folder, set TMPDIR or scratch_mb.",
    ),
    "maps_not_saved": Entry(
        "the maps could not be saved ({why}), so the result is incomplete",
        "The trajectory is saved. Make room, and run slict2 export on the output folder.",
        Effect.RUIN,
    ),
    "store_cut": Entry(
        "the run was cut off before it could save, or its store is damaged, so only its first {seconds:.0f} s are here",
        "If it was of a recording, run that again for all of it.",
    ),
    "bad_message": Entry(
        "unreadable messages on {topic} are skipped: {why}", "Check the driver or the recording.", counts="message"
    ),
    "bag_truncated": Entry(
        "{path} is truncated or damaged, and is read as far as it goes", "Its recorder was probably killed."
    ),
    "interrupted": Entry(
        "the run was interrupted, so the rest of the recording is missing", "Run it again for all of it."
    ),
    "run_failed": Entry(
        "the run broke off, and what is saved is probably wrong or incomplete", "The cause: {why}.", Effect.RUIN
    ),
    "unknown_parameter": Entry("there is no parameter {name!r}, so it is ignored", "Did you mean {nearest!r}?"),
    "base_unlinked": Entry(
        "TF has no fixed link from {name} to a sensor ({sensors}), so the poses are those of {child}",
        "Publish one on /tf_static, or set base_frame.",
    ),
    "tf_parent_taken": Entry(
        "{name} already has the parent {parent} on TF, so no second one is published",
        "To use this node's poses, switch that link off, or give map_path. To use the other's, set publish_tf to false.",
    ),
    "tf_not_in_time": Entry(
        "the newest link from {parent} to {name} on TF is {lag} than the poses, so map cannot be given to it",
        "Check that its node runs, and have the sensors' drivers stamp with ROS time.",
    ),
    "overload": Entry(
        "the estimator cannot keep up, and drops the oldest scans",
        "Lower points_per_scan, or play the bag slower.",
        counts="scan",
    ),
    "scans_lost": Entry(
        "scans on {topic} are lost in transport", "Make the topic reliable, or {remedy}.", counts="scan"
    ),
}
