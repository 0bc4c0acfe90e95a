"""open3d is slow to import and needs system libraries that robots often lack, so it is imported on demand."""

from importlib import import_module
from typing import Any

from .errors import InputError


def import_open3d(purpose: str) -> Any:
    try:
        return import_module("open3d")
    except Exception as error:  # A broken library may raise anything as it loads.
        raise InputError(
            f"{purpose} needs open3d, which cannot be imported ({type(error).__name__}: {error}); pip install open3d, "
            "and apt install libgl1 libegl1 libgomp1 libusb-1.0-0 libgfortran5 libidn2-0"
        ) from None
