"""slict2 play"""

import json
import os
import sys
from argparse import Namespace

from ..parameters.middleware import profile_variables


def main(arguments: Namespace) -> None:
    """The player takes this process's place, since the command line must import nothing of ROS."""
    options = {"bags": arguments.bags, "rate": arguments.rate, "loop": arguments.loop, "wait": not arguments.no_wait}
    # Without the profile a cloud fills Fast DDS's shared memory, and the IMU samples behind it come
    # up to a second late.
    environment = os.environ | profile_variables(os.environ)
    os.execve(sys.executable, [sys.executable, "-m", "slict2_ros.nodes.main", "play", json.dumps(options)], environment)
