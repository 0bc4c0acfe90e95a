"""python -m benchmarks [PART...]. Each part prints a table, and leaves it in benchmark_output/."""

import os
import sys
from importlib import import_module
from pathlib import Path

SPEED = ("race", "bags", "first_run", "node")
PARTS = (*SPEED, "paper", "scaling", "live", "calibration", "localisation", "navigation", "loops", "loops_live", "aids")


def main(parts: list[str]) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parts = list(PARTS) if parts == ["all"] else parts or list(SPEED)
    if not set(parts) <= set(PARTS):
        sys.exit(f"the parts are {', '.join(PARTS)}, or all")
    folder = Path("benchmark_output")
    folder.mkdir(exist_ok=True)
    for part in parts:
        text = f"## {part} (simulated)\n"
        for table in import_module(f"benchmarks.{part}").tables(folder):
            print(table, flush=True)
            text += f"\n{table}"
        (folder / f"{part}.md").write_text(text)


if __name__ == "__main__":
    main(sys.argv[1:])
