"""The package's own exceptions, and the line that a user is given in place of a traceback."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

_OUT_OF_MEMORY = "there is not enough memory; raise its limit (as ulimit -v), or lower map_memory_mb and leave dense_resolution_m at 0"
# Under a cap on memory, this is all that is said of a thread, a library or a mapped file.
_NO_ROOM = ("can't start new thread", "failed to map segment", "Cannot allocate memory")


class InputError(ValueError):
    """Input was refused. The message is one line that names the cause and the remedy."""


class BrokenLibrary(ImportError):
    """The message is one line that names the library, its own error and the remedy."""


@contextmanager
def importing(library: str = "a library") -> Iterator[None]:
    """A broken library may raise anything as it loads. An OSError would otherwise be taken for a missing file."""
    try:
        yield
    except (BrokenLibrary, MemoryError):
        raise
    except Exception as error:
        raise BrokenLibrary(_not_imported(library, error)) from error


def is_out_of_memory(error: BaseException) -> bool:
    """A library may have raised an error of its own in answer to that."""
    if isinstance(error, MemoryError) or any(words in str(error) for words in _NO_ROOM):
        return True
    return error.__context__ is not None and is_out_of_memory(error.__context__)


def cause_of(error: BaseException) -> str | None:
    """What went wrong, and the remedy. None if it is a fault of ours, for which a traceback is the best report."""
    if is_out_of_memory(error):
        return _OUT_OF_MEMORY
    if isinstance(error, (InputError, BrokenLibrary)):
        return str(error)
    if isinstance(error, ImportError):
        return _not_imported("a library", error)
    if isinstance(error, OSError):
        return f"{error.filename or 'a file'}: {error.strerror or error}; check the path, its permissions and the free space"
    return None


def _not_imported(library: str, error: Exception) -> str:
    library = (isinstance(error, ImportError) and error.name) or library
    words, place = " ".join(str(error).split())[:400], traceback.extract_tb(error.__traceback__)[-1].filename
    return f"{library} cannot be imported ({type(error).__name__}: {words}, in {place}). Install the requirements as the README says"
