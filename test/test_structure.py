"""The import rules, and files that must agree with the code."""

import ast
import re
import runpy
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.metadata import version
from xml.etree import ElementTree

import pytest
from helpers import ROOT
from packaging.requirements import Requirement

from slict2_ros import __version__
from slict2_ros.common.catalogue import CATALOGUE

PACKAGE = ROOT / "slict2_ros"
ROS = {"rclpy", "tf2_ros", "sensor_msgs_py", "rcl_interfaces", "builtin_interfaces", "std_srvs"}
ROS |= {
    f"{name}_msgs" for name in ("diagnostic", "geometry", "nav", "rosgraph", "sensor", "std", "tf2", "visualization")
}
# Each part imports only from those before it. Beside each are the libraries that it may use, other than numpy.
LAYERS = {
    "common": set(),
    "core.kernels": {"numba", "llvmlite"},
    "core.inputs": set(),
    "core.trajectory": set(),
    "core.maps": set(),
    "core.solver": {"scipy"},
    "core.factors": set(),
    "core.odometer": set(),
    "core.window": set(),
    "core.step": set(),
    "core.wheel_aid": set(),
    "core.estimator": set(),
    "registration": {"scipy"},
    "parameters": {"yaml"},
    "sensors": set(),
    "tracking": set(),
    "store": set(),
    "mapping": {"scipy"},
    "files": {"rosbags", "mcap", "yaml", "lz4", "backports", "compression", "PIL"},
    "estimate": set(),
    "pipeline": set(),
    "odometry": set(),
    "runner": set(),
    "evaluation": {"scipy", "matplotlib"},
    "simulation": {"scipy", "rosbags"},
    "cli": {"tqdm"},
    "nodes": ROS | {"rosbags", "yaml"},
}
# These are earlier, and still out of bounds.
NOT_IMPORTED = {
    "store": {"sensors", "tracking"},
    "mapping": {"sensors", "tracking"},
    "files": {"tracking", "store", "mapping"},
    "nodes": {"cli", "simulation"},
}
SLOW_OR_OPTIONAL = ROS | {"matplotlib"}


def modules_of(layer):
    path = PACKAGE / layer.replace(".", "/")
    return sorted(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]


def imports(path, tree=None):
    """The libraries that a module, or a part of it, imports; and the paths of our own modules that it does."""
    libraries, ours = set(), set()
    for node in ast.walk(tree or ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            libraries |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            libraries.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            ours |= {base / f"{alias.name}.py" if base.is_dir() else base.with_suffix(".py") for alias in node.names}
    return libraries - sys.stdlib_module_names, ours - {PACKAGE / "__version__.py"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_layers_and_its_own_libraries(layer):
    earlier = set(list(LAYERS)[: list(LAYERS).index(layer) + 1]) - NOT_IMPORTED.get(layer, set())
    allowed = {path for each in earlier for path in modules_of(each)}
    for path in modules_of(layer):
        libraries, ours = imports(path)
        assert libraries <= {"numpy", *LAYERS[layer]} and ours <= allowed, path


def test_every_module_is_in_a_layer_and_only_the_public_ones_are_at_the_top():
    outside = set(PACKAGE.rglob("*.py")) - {path for layer in LAYERS for path in modules_of(layer)}
    assert outside == {PACKAGE / name for name in ("__init__.py", "__main__.py", "core/__init__.py")}
    assert {path.stem for path in PACKAGE.glob("[a-z]*.py")} == {"estimate", "odometry"}


def test_no_modules_import_each_other_in_a_circle():
    graph = {path: imports(path)[1] for path in PACKAGE.rglob("*.py")}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_a_function_imports_one_of_our_modules_only_to_put_off_a_slow_or_optional_library():
    put_off = {
        module
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
        for module in imports(path, node)[1]
    }
    assert put_off and all(imports(module)[0] & SLOW_OR_OPTIONAL for module in put_off), put_off


def test_the_source_makes_no_exception_from_the_rule_against_using_private_members():
    assert not [path for path in PACKAGE.rglob("*.py") if "SLF" in path.read_text(encoding="utf-8")]
    assert '"SLF001"' in re.search(r"^select = .*", (ROOT / "pyproject.toml").read_text(), re.MULTILINE)[0]


def test_numba_is_used_by_its_published_names_and_only_up_to_the_release_that_is_tested():
    source = "".join(path.read_text(encoding="utf-8") for path in modules_of("core.kernels"))
    assert set(re.findall(r"numba\.core[\w.]*", source)) == {"numba.core.cgutils"}
    assert not re.search(r"\b_nrt\b|_numba_type_|pipeline_class", source)
    major, minor = map(int, version("numba").split(".")[:2])
    ceilings = re.findall(r"numba>=[\d.]+,<([\d.]+)", (ROOT / "requirements.txt").read_text())
    assert f"{major}.{minor + 1}" in ceilings and f'"numba>=0.57,<{ceilings[-1]}"' in (ROOT / "setup.py").read_text()


@pytest.mark.parametrize(
    ("python", "numpy"), [("3.10", "1.21.5"), ("3.12", "1.26.4"), ("3.13", "2.2"), ("3.14", "2.3")]
)
def test_the_requirements_leave_each_python_a_numpy_that_was_built_for_it(python, numpy):
    lines = [line for line in (ROOT / "requirements.txt").read_text().splitlines() if line.startswith("numpy")]
    asked = [each for each in map(Requirement, lines) if each.marker.evaluate({"python_version": python})]
    assert all(numpy in each.specifier for each in asked)
    assert numpy.startswith("2") or not all("2.0" in each.specifier for each in asked)


@pytest.mark.parametrize(
    ("module", "slow"),
    [
        ("cli.main", {"numpy", "numba"}),
        ("cli.play", {"numpy", "yaml"}),
        ("cli.run", {"scipy.spatial", "matplotlib", "open3d", "rerun"}),
    ],
)
def test_a_command_imports_nothing_slow_that_it_does_not_need(module, slow):
    code = f"import sys, slict2_ros.{module}; print(*{slow} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_package_xml_has_the_version_and_every_ros_package_that_is_imported():
    manifest = ElementTree.parse(ROOT / "package.xml")
    assert manifest.findtext("version") == __version__ and f'version="{__version__}"' in (ROOT / "setup.py").read_text()
    assert {name for path in modules_of("nodes") for name in imports(path)[0]} - {"numpy", "rosbags", "yaml"} <= {
        each.text.replace("tf2_ros_py", "tf2_ros") for each in manifest.findall("exec_depend")
    }


def test_package_xml_names_only_rosdep_keys():
    """Look a new key up in ros/rosdistro's rosdep/python.yaml, for jammy and noble, before adding it here."""
    known = {
        f"python3-{name}"
        for name in ("matplotlib", "numpy", "pil", "pip", "scipy", "tqdm", "yaml", "pytest", "hypothesis")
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
        r"<exec_depend>python3-(\w+)",
        (ROOT / "package.xml").read_text().replace("yaml", "PyYAML").replace("-pil", "-pillow"),
    )
    from_pip = re.findall(r"^\w+", (ROOT / "requirements.txt").read_text(), re.MULTILINE)
    with_rosbags, optional = {"lz4", "backports.zstd"}, {"open3d-cpu"}
    assert "numba" in needed and set(needed) <= {*from_rosdep, *from_pip} | with_rosbags | optional


def test_the_generated_pages_are_up_to_date():
    for path, content in runpy.run_path(str(ROOT / "tools/reference_pages.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == content, "run make docs"


def test_every_finding_in_the_catalogue_is_raised_somewhere():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py") if path.name != "catalogue.py")
    assert set(CATALOGUE) <= set(re.findall(r'"(\w+)"', source))
