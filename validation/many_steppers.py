"""Creates and drops 3,000 steppers on two ranks: no hang, and no growth in memory."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

CASES = Path(__file__).resolve().parents[1] / "tests" / "steppers" / "failures.py"

if __name__ == "__main__":
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = shutil.which("mpirun", path=search_path) or "mpirun"
    command = [launcher, "-n", "2", sys.executable, CASES, "auto", "many_steppers"]
    environment = os.environ | {"PYTHONPATH": str(CASES.parents[1])}
    subprocess.run(command, check=True, timeout=3600, env=environment)
