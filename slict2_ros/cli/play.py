"""slict2 play"""

import json
import os
import sys
from argparse import Namespace


def main(arguments: Namespace) -> None:
    """The player takes this process's place, since the command line must import nothing of ROS."""
    options = {"bags": arguments.bags, "rate": arguments.rate, "loop": arguments.loop, "wait": not arguments.no_wait}
    os.execv(sys.executable, [sys.executable, "-m", "slict2_ros.nodes.main", "play", json.dumps(options)])
