"""slict2 compile"""

import sys
from argparse import Namespace

from ..common.errors import InputError
from ..core.kernels.cache import FOLDER, processor_name
from ..core.kernels.jit import KERNELS
from ..parameters.config import Config
from ..pipeline.compiling import SELDOM, kernels
from ..pipeline.warm_up import warm_up


def main(_: Namespace) -> None:
    kernels.load(SELDOM)
    live = warm_up(Config({"map_type": "knn"})).tracker.hypothesis
    list(live.surfels() if live else ())
    if any(kernel.signatures and not kernel.cache.kept() for kernel in KERNELS.values()):
        raise InputError(
            "the machine code cannot be kept; set NUMBA_CACHE_DIR to a folder that is writable, and has 20 MB free"
        )
    print(f"compiled for {processor_name()}, and kept in {FOLDER}", file=sys.stderr)
