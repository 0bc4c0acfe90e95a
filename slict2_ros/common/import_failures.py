"""Telling a library that cannot be imported from any other fault, whatever exception it raises."""

import traceback

_INSTALL = "Install the requirements as the README says"


def failed_import(error: BaseException) -> str | None:
    """One line that names the library, the cause and the remedy, or None if no import failed.

    A broken library may raise anything as it loads, such as an AttributeError or an OSError. Taken at face value, those
    would be reported as a missing name or a missing file.
    """
    cause = f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
    for frame, _ in traceback.walk_tb(error.__traceback__):
        library = str(frame.f_globals.get("__name__")).partition(".")[0]
        if frame.f_code.co_name == "<module>" and library != "slict2_ros":
            return f"{library} cannot be imported from {frame.f_code.co_filename} ({cause}). {_INSTALL}"
    if isinstance(error, ImportError):
        return f"{error.name or 'a library'} cannot be imported ({cause}). {_INSTALL}"
    return None
