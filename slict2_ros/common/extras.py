"""Libraries that only one feature needs. Each is imported when it is used, and may be missing until then."""

from importlib import import_module
from typing import Any

from .errors import InputError

# For each module: the package that it is in, and how to install that.
_PACKAGES = {
    "open3d": (
        "open3d",
        "pip install open3d, and apt install libgl1 libegl1 libgomp1 libusb-1.0-0 libgfortran5 libidn2-0",
    ),
    # Its other requirements are for its command line, and one of them would replace rosbags with an old release.
    "ouster": ("ouster-sdk", "pip install --no-deps --upgrade ouster-sdk more-itertools"),
    "velodyne_decoder": ("velodyne-decoder", "pip install velodyne-decoder"),
    "indexed_bzip2": ("indexed_bzip2", "pip install indexed_bzip2"),
    # With that option it leaves a ROS machine's numpy 1.26 in place. Humble's is too old for it in any case.
    "rerun": ("rerun-sdk", "pip install --upgrade 'rerun-sdk[numpy1]' (beside ROS 2 Humble, in a virtual environment)"),
    "laspy": ("laspy", "pip install 'laspy[lazrs]'"),
    "pyproj": ("pyproj", "pip install pyproj"),
    "lazrs": ("lazrs", "pip install 'laspy[lazrs]'"),
}


def import_extra(module: str, purpose: str, needed: str = "") -> Any:
    """`needed` names an attribute that older releases of the module lack."""
    package, remedy = _PACKAGES[module.partition(".")[0]]
    try:
        imported = import_module(module)
    except Exception as error:  # A broken library may raise anything as it loads.
        raise InputError(
            f"{purpose} needs {package}, which cannot be imported ({type(error).__name__}: {error}); {remedy}"
        ) from None
    if needed and not hasattr(imported, needed):
        raise InputError(f"{purpose} needs a newer {package}; {remedy}")
    return imported


def import_open3d(purpose: str) -> Any:
    return import_extra("open3d", purpose)
