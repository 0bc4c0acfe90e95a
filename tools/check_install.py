"""Follows the README on a likeness of a Humble, Jazzy or Kilted machine, and runs a bag there.

The likeness is conda-forge's Python with Ubuntu's own versions of the packages that apt and rosdep would have brought,
and the ROS 2 wheels in a folder of their own, which is sourced as /opt/ros would be. It needs micromamba.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parents[1]
PYTHONS = {"humble": "3.10", "jazzy": "3.12", "kilted": "3.12"}
# The versions in Ubuntu 22.04 and 24.04. colcon brings pytest and coverage.
APT = {
    "coverage": ("6.2", "7.4.4"),
    "hypothesis": ("6.36.0", "6.98.15"),
    "matplotlib": ("3.5.1", "3.7.3"),  # 24.04 has 3.6.3, but this is the first with a wheel for its Python.
    "numpy": ("1.21.5", "1.26.4"),
    "packaging": ("21.3", "24.0"),
    "pillow": ("9.0.1", "10.2.0"),
    "pip": ("22.0.2", "24.0"),
    "pytest": ("6.2.5", "7.4.4"),
    "pytest-cov": ("3.0.0", "4.1.0"),
    "pyyaml": ("5.4.1", "6.0.1"),
    "scipy": ("1.8.0", "1.11.4"),
    "setuptools": ("59.6.0", "68.1.2"),
    "tqdm": ("4.57.0", "4.66.2"),
    "wheel": ("0.37.1", "0.42.0"),
}
_ON_PYPI = {"yaml": "pyyaml", "pil": "pillow"}
COLCON = "colcon-core colcon-ros colcon-bash colcon-metadata colcon-python-setup-py"
_INHERITED = (
    "PYTHON",
    "ROS_",
    "_ROS_",
    "AMENT_",
    "COLCON_",
    "CMAKE_PREFIX",
    "VIRTUAL_ENV",
    "LD_LIBRARY",
    "XDG_",
    "MAKE",
)


def install_commands() -> list[str]:
    """The first block of commands under the README's heading Install."""
    section = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Install\n")[2]
    return section.partition("```sh\n")[2].partition("```")[0].splitlines()


def rosdep_python_packages() -> set[str]:
    keys = (str(each.text) for each in ElementTree.parse(ROOT / "package.xml").iter() if each.tag.endswith("depend"))
    names = (key.removeprefix("python3-") for key in keys if key.startswith("python3-"))
    return {_ON_PYPI.get(name, name) for name in names}


class Machine:
    def __init__(self, distro: str, folder: Path) -> None:
        self.distro, self.folder, self.workspace = distro, folder, folder / "workspace"
        self.apt = {name: versions[distro != "humble"] for name, versions in APT.items()}
        self._site = f"lib/python{PYTHONS[distro]}/site-packages"
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith(_INHERITED)} | {
            "PATH": f"{folder}/usr/bin:{os.environ['PATH']}",
            "PYTHONUSERBASE": str(folder / "local"),
            "NUMBA_CACHE_DIR": str(folder / "cache"),
        }

    def shell(self, *lines: str) -> str:
        """Runs the lines in one shell at the top of the workspace, and ends the check at the first that fails."""
        print(*(f"[{self.distro}] {line}" for line in lines), sep="\n", flush=True)
        script = "\n".join(f"{{ {line}\n}} || exit" for line in lines)
        done = subprocess.run(
            ["bash", "-c", script],
            cwd=self.workspace,
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{done.stdout[-4000:]}\nerror: that failed on {self.distro}")
        return done.stdout

    def set_up(self) -> None:
        """What a user has before the README's first command, and what rosdep then adds."""
        unwanted = shutil.ignore_patterns(".*", "build", "install", "log", "*_output", "*.egg-info", "__pycache__")
        shutil.copytree(ROOT, self.workspace / "src/slict2_ros", ignore=unwanted)
        pins = [f"{name}=={version}" for name, version in self.apt.items()]
        (self.folder / "apt.txt").write_text("\n".join(pins))
        self.shell(
            # PyPI has no wheel of Ubuntu 22.04's PyYAML for its Python.
            f"micromamba create -qy -p ../usr -c conda-forge python={PYTHONS[self.distro]} pip pyyaml={self.apt['pyyaml']}",
            f"../usr/bin/python3 -m pip install -r ../apt.txt {COLCON}",
            "python3 -m venv --system-site-packages --without-pip ../ros",
            # Humble has no wheels, so Jazzy's stand in.
            f"PIP_CONSTRAINT=../apt.txt ../ros/bin/python src/slict2_ros/tools/wheel_ros/install.py {self.distro.replace('humble', 'jazzy')}",
        )
        ros = self.folder / "ros"
        libraries = ":".join(map(str, (ros / "lib", *ros.glob(f"{self._site}/ros_*.libs"))))
        variables = {"PYTHONPATH": ros / self._site, "LD_LIBRARY_PATH": libraries, "AMENT_PREFIX_PATH": ros}
        (ros / "setup.bash").write_text(
            f"export ROS_DISTRO={self.distro}\n"
            + "".join(f"export {name}={shlex.quote(str(value))}\n" for name, value in variables.items())
        )
        if self.distro != "humble":  # Ubuntu 24.04's pip refuses to install unless it is told to.
            (self.folder / "usr" / self._site).with_name("EXTERNALLY-MANAGED").write_text("[externally-managed]\n")


def check(machine: Machine) -> None:
    if unknown := rosdep_python_packages() - set(APT):
        sys.exit(f"error: add Ubuntu's versions of {', '.join(sorted(unknown))} to APT")
    machine.set_up()
    source_ros, source_ours = "source ../ros/setup.bash", "source install/setup.bash"
    # rosdep needs Ubuntu itself. What it would install is already there.
    machine.shell(source_ros, *(line for line in install_commands() if "rosdep" not in line), "slict2 --version")
    installed = machine.shell("python3 -m pip list --format=freeze").lower().splitlines()
    if replaced := [name for name, version in machine.apt.items() if f"{name}=={version}" not in installed]:
        sys.exit(f"error: the README's commands replace apt's {', '.join(replaced)}")

    demo = machine.shell(source_ros, "make -C src/slict2_ros demo")
    if "to the node over DDS" not in demo or "Error against the simulated truth" not in demo:
        sys.exit(f"{demo[-4000:]}\nerror: the demo did not end with the node's result")
    if "DEFAULT_PROFILES_FILE" in demo:
        sys.exit(f"{demo[-4000:]}\nerror: the demo gave Fast DDS its profile under the wrong name")
    said = machine.shell(
        source_ros,
        source_ours,
        "python3 -c 'from slict2_ros import Odometry; import slict2_ros.nodes.synchronizer'",
        "slict2 run src/slict2_ros/demo_output/bag -o out",
        "slict2 eval out src/slict2_ros/demo_output/truth.tum --plot error.png",
    )
    error_m = float(re.findall(r"ape_rmse_m: (\S+)", said)[0])
    if error_m > 0.02 or re.search(r"^warning: |\wWarning: ", said, re.MULTILINE):
        sys.exit(f"{said[-4000:]}\nerror: the bag did not run quietly and accurately")
    # An old numba refuses some code only as it compiles it, and one bag does not call every kernel.
    machine.shell(source_ros, "make -C src/slict2_ros lint test-checked test-files")
    print(f"[{machine.distro}] ok: the demo ran over DDS, and its bag gives {1e3 * error_m:.1f} mm", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("distro", choices=PYTHONS)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="build the machine in this new folder, and keep it")
    arguments = parser.parse_args()
    if not shutil.which("micromamba"):
        parser.error("micromamba is not on PATH; it supplies Python 3.10 and 3.12")
    if arguments.keep and arguments.keep.exists():
        parser.error(f"{arguments.keep} exists; name a new folder")
    with tempfile.TemporaryDirectory() as scratch:
        check(Machine(arguments.distro, (arguments.keep or Path(scratch)).resolve()))


if __name__ == "__main__":
    main()
