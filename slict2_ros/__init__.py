"""Continuous-time lidar-inertial odometry. The four names below are the whole public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .import_failures import failed_import

if TYPE_CHECKING:
    from .estimate import Estimate
    from .findings import Finding
    from .odometry import Odometry

__version__ = "0.1.0"
__all__ = ["Estimate", "Finding", "InputError", "Odometry"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `slict2 --help` does not wait for numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = import_module(f".{name.lower()}" + "s" * (name == "Finding"), __name__)
    except Exception as error:  # Python would take an AttributeError to mean that this package lacks the name.
        raise ImportError(failed_import(error) or f"{name} cannot be imported ({error!r})") from error
    return getattr(module, name)
