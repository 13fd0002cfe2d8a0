"""Run the named benchmarks, or all of them, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = {path.stem.removeprefix("bench_"): path for path in sorted(Path(__file__).parent.glob("bench_*.py"))}

if __name__ == "__main__":
    failures = 0
    for name in sys.argv[1:] or SCRIPTS:
        print(f"\n## {name}", flush=True)
        failures += subprocess.run([sys.executable, SCRIPTS[name]], check=False).returncode != 0
    sys.exit(failures)
