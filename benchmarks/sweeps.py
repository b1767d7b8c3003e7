"""Wall time and peak memory of the whole command, as the number of drops grows."""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.common import rounded

_ONE_CASE = ["receiver=sic", "fronthaul_mbps=120"]
_TINY = [*_ONE_CASE, "scenario.sites=7", "scenario.cooperating_sites=1"]
RUNS = {
    "The default run, cold cache": [],
    "The default run, warm cache": [],
    "21 x 42, 10,000 drops": [*_ONE_CASE, "drops=10000"],
    "3 x 6, 100,000 drops": [*_TINY, "drops=100000"],
}


def run(directory: Path) -> dict[str, pd.DataFrame]:
    """Time each run. The first result is when the progress bar first moves."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{scratch}/cache"}
        for index, (name, overrides) in enumerate(RUNS.items()):
            command = [
                sys.executable,
                "-m",
                "jcran",
                f"hydra.run.dir={scratch}/{index}",
                *overrides,
            ]
            start, first_s = time.perf_counter(), None
            process = subprocess.Popen(
                command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            )
            assert process.stderr is not None
            while text := os.read(process.stderr.fileno(), 4096):
                if first_s is None and b"case" in text and b"?case" not in text:
                    first_s = time.perf_counter() - start
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise RuntimeError(f"{' '.join(command)} failed")
            peak_gb = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
            rows.append(
                {
                    "Run": name,
                    "Whole run (s)": rounded(time.perf_counter() - start),
                    "First result (s)": rounded(first_s or math.inf),
                    "Peak memory (GB)": rounded(peak_gb),
                }
            )
    return {"sweeps": pd.DataFrame(rows)}
