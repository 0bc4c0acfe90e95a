"""Continuous-time lidar-inertial odometry. The four names below are the whole public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .common.errors import InputError, importing
from .common.findings import Finding

if TYPE_CHECKING:
    from .estimate import Estimate
    from .odometry import Odometry

__version__ = "0.1.0"
__all__ = ["Estimate", "Finding", "InputError", "Odometry"]
_SLOW_TO_IMPORT = {"Estimate": ".estimate", "Odometry": ".odometry"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `slict2 --help` does not wait for numba."""
    if name not in _SLOW_TO_IMPORT:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with importing():  # Python would take an AttributeError to mean that this package lacks the name.
        module = import_module(_SLOW_TO_IMPORT[name], __name__)
    return getattr(module, name)
