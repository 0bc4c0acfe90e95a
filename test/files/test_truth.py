"""Ground truth from a bag's topic."""

import json

import numpy as np
import pytest
from helpers import pose_messages, refusal, slict2

from slict2_ros.common.findings import Findings
from slict2_ros.common.geometry import from_seven
from slict2_ros.files.bags import Recording
from slict2_ros.files.trajectories import write_tum
from slict2_ros.files.truth import choose_truth_topic, read_truth
from slict2_ros.sensors.messages import POSES
from slict2_ros.simulation.recorder import stamps_of, write_bag

TIMES_S = np.arange(0, 5, 0.05)
SEVENS = np.column_stack((np.cos(TIMES_S), np.sin(TIMES_S), TIMES_S, np.tile((0, 0, 0.6, 0.8), (100, 1))))


@pytest.fixture
def estimate(tmp_path):
    write_tum(tmp_path / "estimate.tum", stamps_of(TIMES_S), np.array([from_seven(each) for each in SEVENS]))
    return tmp_path / "estimate.tum"


@pytest.mark.parametrize("container", ["ros1", "sqlite3"])
@pytest.mark.parametrize("kind", POSES)
def test_each_type_of_pose_comes_back_at_its_stamp_without_repeats_or_gaps(tmp_path, kind, container):
    sevens = SEVENS.copy()
    sevens[10] = np.nan
    messages = pose_messages("/truth", stamps_of(TIMES_S), sevens, kind, container == "ros1")
    write_bag(tmp_path / "truth.bag", [*messages[:5], *messages[4:]], container)
    with Recording([tmp_path / "truth.bag"], Findings()) as recording:
        truth = read_truth(recording, choose_truth_topic(recording), Findings())
    kept = np.arange(100) != 10
    np.testing.assert_allclose(truth.times_s, stamps_of(TIMES_S)[kept] / 1e9, rtol=0, atol=1e-6)
    np.testing.assert_allclose(truth.positions, SEVENS[kept, :3])
    np.testing.assert_allclose(truth.quaternions, SEVENS[kept, 3:] * ("Point" not in kind))


def test_eval_asks_which_of_several_topics_is_the_truth(estimate, tmp_path):
    both = pose_messages("/mocap", stamps_of(TIMES_S), SEVENS) + pose_messages(
        "/wheels", stamps_of(TIMES_S), 2 * SEVENS
    )
    write_bag(tmp_path / "bag", sorted(both, key=lambda each: each.arrival_ns))
    for flags in ([], ["--truth-topic", "/vicon"]):
        assert "--truth-topic to one of /mocap" in refusal(slict2("eval", estimate, tmp_path / "bag", *flags))
    done = slict2("eval", estimate, tmp_path / "bag", "--truth-topic", "mocap", "--json")
    assert json.loads(done.stdout)["ape_rmse_m"] < 1e-5 and not done.stderr


def test_eval_finds_ntu_virals_truth_and_points_to_its_protocol(estimate, tmp_path):
    topics = ("/leica/pose/relative", "/dji_sdk/local_position")
    both = [each for topic in topics for each in pose_messages(topic, stamps_of(TIMES_S), SEVENS, ros1=True)]
    write_bag(tmp_path / "eee_01.bag", sorted(both, key=lambda each: each.arrival_ns), "ros1")
    done = slict2("eval", estimate, tmp_path / "eee_01.bag")
    assert "pairs: 100" in done.stdout and topics[0] in done.stderr and "--protocol ntu_viral" in done.stderr


def test_eval_says_why_a_bag_gives_no_truth(estimate, bag, tmp_path):
    assert "holds no truth" in refusal(slict2("eval", estimate, bag))
    assert "not a bag" in refusal(slict2("eval", estimate, estimate, "--truth-topic", "/mocap"))
    write_bag(tmp_path / "unstamped", pose_messages("/mocap", np.zeros(100, int), SEVENS))
    assert "stamps its headers" in refusal(slict2("eval", estimate, tmp_path / "unstamped"))
