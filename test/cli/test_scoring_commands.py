"""slict2 eval and slict2 reproduce."""

import json
from dataclasses import replace

import numpy as np
from helpers import pose_messages, refusal, slict2
from trajectories import joined

from slict2_ros.common.geometry import to_seven
from slict2_ros.evaluation.scoring import PRISM_IN_BODY_M
from slict2_ros.sensors.messages import IMU, TF
from slict2_ros.simulation import worlds
from slict2_ros.simulation.recorder import messages_of, stamps_of, write_bag
from slict2_ros.simulation.scenarios import RIGS, Simulation


def test_eval_names_its_protocol_draws_and_refuses_stamps_that_do_not_overlap(tmp_path):
    (tmp_path / "a").write_text(joined(" "))
    (tmp_path / "b").write_text(joined(" ").replace("1600000", "1700000"))
    assert "protocol: nearest" in slict2("eval", "a", "a", "--plot", "error.png", cwd=tmp_path).stdout
    assert (tmp_path / "error.png").read_bytes().startswith(b"\x89PNG")
    line = refusal(slict2("eval", "a", "b", cwd=tmp_path))
    assert "1600000001.900" in line and "1700000000.000" in line


def indoors(rig, speed):
    return Simulation(
        replace(
            RIGS[rig],
            seconds=20,
            world=worlds.office,
            style=replace(RIGS[rig].style, speed=speed, terrain=False, flies=False),
        ),
        seconds=6,
    )


def table_of(process):
    assert process.returncode == 0, process.stderr
    return {
        cells[1].strip(): [cell.strip() for cell in cells[2:]]
        for line in process.stdout.splitlines()
        if len(cells := line.split("|")) > 5
    }


def test_reproduce_ntu_viral_scores_resumes_and_survives_a_bad_sequence(tmp_path):
    simulation, times_s = indoors("drone", 1.6), np.arange(0.3, 5.9, 0.05)
    for folder in ("data/eee_01", "data/nya_01", "data/ntuviral_gt/eee_01"):
        (tmp_path / folder).mkdir(parents=True)
    prisms = (simulation.truth(times_s) @ (*PRISM_IN_BODY_M, 1))[:, :3]
    leica = pose_messages("/leica/pose/relative", stamps_of(times_s), np.pad(prisms, ((0, 0), (0, 4))), ros1=True)
    sensors = [each for each in messages_of(simulation, ros1=True) if each.type != TF]
    write_bag(tmp_path / "data/eee_01/eee_01.bag", sorted(sensors + leica, key=lambda each: each.arrival_ns), "ros1")
    (tmp_path / "data/nya_01/nya_01.bag").write_text("a download that failed")
    header = "%time,field.header.seq,field.header.stamp," + ",".join(
        f"field.pose.{name}" for name in [*(f"position.{a}" for a in "xyz"), *(f"orientation.{a}" for a in "xyzw")]
    )
    rows = [
        [str(ns + 10**6), "7", str(ns), *map(str, prism), "0.0,0.0,0.0,0.0"]
        for ns, prism in zip(stamps_of(times_s), prisms, strict=True)
    ]

    table = table_of(slict2("reproduce", "ntu_viral", "data", "--jobs", "2", cwd=tmp_path))
    assert float(table["eee_01"][0]) < 0.01 and table["eee_01"][1:3] == ["0.025", "0.069"]
    assert "not a bag" in table["nya_01"][3]
    csv = tmp_path / "data/ntuviral_gt/eee_01/ground_truth.csv"
    csv.write_text(f"{header}\n{joined(',', rows)}")
    again = slict2("reproduce", "ntu_viral", "data", cwd=tmp_path)
    assert "eee_01: already done" in again.stderr and table_of(again) == table

    csv.write_text("spoilt")  # The CSV wins over the bag, unless the topic is asked for.
    assert "holds no poses" in slict2("reproduce", "ntu_viral", "data", cwd=tmp_path).stdout
    assert (
        table_of(slict2("reproduce", "ntu_viral", "data", "--truth-topic", "/leica/pose/relative", cwd=tmp_path))
        == table
    )


def test_reproduce_mcd_merges_a_bag_for_each_sensor(tmp_path):
    simulation, times_s, folder = indoors("atv", 1.6), np.arange(0.07, 5.9, 0.1), tmp_path / "data/ntu_day_02"
    folder.mkdir(parents=True)
    messages = [each for each in messages_of(simulation, ros1=True) if each.type != TF]
    for sensor in ("vn100", "mid70"):
        write_bag(
            folder / f"ntu_day_02_{sensor}.bag",
            [each for each in messages if (each.type == IMU) == (sensor == "vn100")],
            "ros1",
            "bz2",
        )
    rows = [
        list(map(str, (k, 1.7e9 + t, *to_seven(pose))))
        for k, (t, pose) in enumerate(zip(times_s, simulation.truth(times_s), strict=True))
    ]
    (folder / "pose_inW.csv").write_text("num,t,x,y,z,qx,qy,qz,qw\n" + joined(",", rows))
    table = table_of(slict2("reproduce", "mcd", "data", "-o", "out", cwd=tmp_path))
    assert float(table["ntu_day_02"][0]) < 0.05 and table["ntu_day_02"][1:3] == ["0.169", "0.185"]
    assert json.loads((tmp_path / "out/ntu_day_02/report.json").read_text())["imu"]["topic"] == "/vn100/imu"
