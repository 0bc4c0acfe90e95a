"""The import rules, and files that must agree with the code."""

import ast
import re
import runpy
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from helpers import ROOT

from slict2_ros import __version__
from slict2_ros.common.findings import CATALOGUE

PACKAGE = ROOT / "slict2_ros"
ROS = {"rclpy", "tf2_ros", "sensor_msgs_py", "rcl_interfaces", "builtin_interfaces", "std_srvs"}
ROS |= {
    f"{name}_msgs" for name in ("diagnostic", "geometry", "nav", "rosgraph", "sensor", "std", "tf2", "visualization")
}
BASICS = {"core", "errors", "findings", "geometry", "import_failures", "limits", "text", "numpy"}
MAY_IMPORT = {
    "core": {"numpy", "scipy", "numba"},
    "parameters": BASICS | {"yaml"},
    "sensors": BASICS | {"parameters"},
    "tracking": BASICS | {"parameters", "sensors", "estimate", "localisation"},
    "localisation": BASICS | {"parameters", "estimate", "tracking", "scipy"},
    "files": BASICS | {"sensors", "open3d_import", "rosbags", "yaml", "lz4", "backports", "compression"},
    "evaluation": BASICS | {"files", "scipy", "matplotlib"},
}


def imports(path):
    """The first name of each import, counted from the package where it is relative."""
    here = path.relative_to(PACKAGE).parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*(here[: -node.level] if node.level else ()), *(node.module.split(".") if node.module else ())]
            yield from base[:1] or (alias.name for alias in node.names)


def imported_by(folder):
    return (
        {name for path in (PACKAGE / folder).glob("*.py") for name in imports(path)}
        - sys.stdlib_module_names
        - {folder}
    )


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    assert imported_by(folder) and imported_by(folder) <= MAY_IMPORT[folder]


def test_only_the_nodes_know_ros_and_nothing_imports_them():
    for folder in (".", *(path.name for path in PACKAGE.iterdir() if path.is_dir() and path.name != "nodes")):
        assert not imported_by(folder) & {*ROS, "nodes", "open3d"}, folder


def test_help_imports_nothing_slow():
    code = "import sys, slict2_ros.cli.main; print(*{'numpy', 'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_package_xml_has_the_version_and_every_ros_package_that_is_imported():
    manifest = ElementTree.parse(ROOT / "package.xml")
    assert manifest.findtext("version") == __version__ and f'version="{__version__}"' in (ROOT / "setup.py").read_text()
    ours = {path.stem for path in PACKAGE.iterdir()} | {"numpy", "rosbags"}
    assert imported_by("nodes") - ours <= {
        each.text.replace("tf2_ros_py", "tf2_ros") for each in manifest.findall("exec_depend")
    }


def test_package_xml_names_only_rosdep_keys():
    """Look a new key up in ros/rosdistro's rosdep/python.yaml, for jammy and noble, before adding it here."""
    known = {
        f"python3-{name}" for name in ("matplotlib", "numpy", "pip", "scipy", "tqdm", "yaml", "pytest", "hypothesis")
    }
    keys = {each.text for each in ElementTree.parse(ROOT / "package.xml").iter() if each.tag.endswith("depend")}
    assert "python3-numpy" in keys and {key for key in keys if key.startswith("python")} <= known


def test_every_library_that_setup_py_needs_comes_from_rosdep_or_from_requirements_txt():
    needed = re.findall(
        r'^ +"([\w.-]+)',
        (ROOT / "setup.py").read_text().partition("install_requires=[")[2].partition("]")[0],
        re.MULTILINE,
    )
    from_rosdep = re.findall(
        r"<exec_depend>python3-(\w+)", (ROOT / "package.xml").read_text().replace("yaml", "PyYAML")
    )
    from_pip = re.findall(r"^\w+", (ROOT / "requirements.txt").read_text(), re.MULTILINE)
    with_rosbags, optional = {"lz4", "backports.zstd"}, {"open3d-cpu"}
    assert "numba" in needed and set(needed) <= {*from_rosdep, *from_pip} | with_rosbags | optional


def test_the_generated_pages_are_up_to_date():
    for path, content in runpy.run_path(str(ROOT / "tools/reference_pages.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == content, "run make docs"


def test_every_finding_in_the_catalogue_is_raised_somewhere():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py") if path.name != "findings.py")
    assert set(CATALOGUE) <= set(re.findall(r'"(\w+)"', source))
