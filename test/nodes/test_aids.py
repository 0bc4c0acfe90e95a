import json

import numpy as np
from harness import PATIENT, stamp_of
from helpers import truth_at
from sensor_msgs.msg import NavSatFix
from surveys import survey

from slict2_ros.common.geometry import inverse
from slict2_ros.simulation.aids import ORIGIN, Wheels, true_positions
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS


def test_the_player_gives_the_node_wheels_and_fixes_and_that_gives_the_robots_place_on_the_earth(ros, tmp_path):
    simulation, scans, _ = survey()
    write_bag(tmp_path / "survey.bag", messages_of(simulation, scans, ros1=True), "ros1")
    node = ros.start(wheel_topic=Wheels.topic, gnss_topic="/fix", output_folder=tmp_path / "out", **PATIENT)
    places = ros.listen(NavSatFix, "/slict2/fix")
    ros.until(lambda: "ready" in node.log)
    player = ros.spawn("-m", "slict2_ros", "play", tmp_path / "survey.bag", "--rate", 2)
    ros.until(lambda: places and stamp_of(places[-1]) > EPOCH_NS + 15.5e9)
    assert {"wheel_rate_hz", "gnss_rate_hz"} <= ros.status().keys()
    player.popen.wait(60)
    node.stop()

    last = places[-1]
    position = true_positions(ORIGIN, ORIGIN.enu_of(np.array([(last.latitude, last.longitude, last.altitude)])))[0]
    T_true_base = truth_at(simulation, [stamp_of(last)])[0] @ inverse(simulation.T_base_imu)
    sigma_m = np.reshape(last.position_covariance, (3, 3)).trace() ** 0.5
    assert last.header.frame_id == "base_link" and last.position_covariance_type == 3 and last.status.status == 0
    assert np.linalg.norm(position - T_true_base[:3, 3]) < 3 * sigma_m < 3
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert abs(report["wheels"]["scale"] - 1.025) < 0.005 and report["gnss"]["refused"] == 10 and report["datum"]
