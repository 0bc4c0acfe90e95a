"""The most that is accepted. Each is well above what today's sensors send."""

POINTS_PER_CLOUD = 8_000_000
FIELDS_PER_POINT = 256
SCAN_SPAN_S = 1.2
IMU_RATE_HZ = 10_000
WAITING_S = 10.0  # of scans that the IMU does not cover, and of a pause that is bridged
HISTORY_S = 12.0  # of input that is kept, to be replayed by a repair
LONGEST_HISTORY_S = 36.0  # for a lidar of under 10 Hz
RECORD_BYTES = 1 << 30  # one message or chunk of a bag, unpacked
CONFIG_BYTES = 1 << 20
LIDARS = 4
MAP_POINTS = 200_000_000
TRAJECTORY_BYTES = 1 << 29
