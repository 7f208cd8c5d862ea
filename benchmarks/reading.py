"""Time and peak memory of ``read_table`` beside ``pandas.read_csv``.

Each read has a process of its own, and the two readers take turns. The time is the least of the
turns. The memory is how far the read raises the process's peak. Neither counts the imports.
Files in the folder named by SATTJAX_DATA are measured too. Needs Linux or macOS.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from common import CORES, show

MEASURE = """
import json, resource, sys, time
import pandas

def peak():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:  # On Linux, getrusage counts the parent's peak.
        return 1024 * int(status.read().split("VmHWM:")[1].split()[0])

start = time.perf_counter()
read = pandas.read_csv if sys.argv[1] == "pandas" else __import__("sattjax").read_table
imported, before = time.perf_counter(), peak()
frame = read(sys.argv[2])
print(json.dumps([time.perf_counter() - imported, peak() - before, imported - start]))
"""
PLACES = ["Ohio", "New York", "São Paulo", 'the "North"', "Washington, D.C."]


def floats(rows: int) -> pd.DataFrame:
    """Ten columns with all the digits of a float."""
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 10))).add_prefix("x")


def mixed(rows: int) -> pd.DataFrame:
    """Integers, long and short fractions, and labels."""
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "year": rng.integers(1990, 2020, rows),
            "male": rng.integers(0, 2, rows),
            "score": rng.normal(size=rows),
            "outcome": rng.normal(size=rows),
            "weight": rng.uniform(size=rows),
            "pay": rng.lognormal(7, 1, rows).round(2),
            "grade": rng.uniform(1, 4, rows).round(1),
            "region": rng.choice(["north", "south", "east", "west"], rows),
            "school": np.char.add("s", rng.integers(0, 5000, rows).astype(str)),
        }
    )


def with_missing(rows: int) -> pd.DataFrame:
    """The mixed table, without a tenth of its cells."""
    return mixed(rows).convert_dtypes().mask(np.random.default_rng(2).random((rows, 10)) < 0.1)


def with_text(rows: int) -> pd.DataFrame:
    """The mixed table, with labels that need quotes, and a name for each row."""
    table = mixed(rows)
    places = np.random.default_rng(3).choice(PLACES, rows)
    return table.assign(region=places, id="person " + table["id"].astype(str))


CASES: dict[str, tuple[Callable[[int], pd.DataFrame], str, dict[str, Any]]] = {
    "floats": (floats, "csv", {}),
    "small integers": (lambda rows: (10 * floats(rows)).abs().astype(int), "csv", {}),
    "mixed": (mixed, "csv", {}),
    "mixed, empty cells": (with_missing, "csv", {}),
    "mixed, NA cells": (with_missing, "csv", {"na_rep": "NA"}),
    "quoted text": (with_text, "csv", {"quoting": csv.QUOTE_NONNUMERIC}),
    "mixed, CRLF": (mixed, "csv", {"lineterminator": "\r\n"}),
    "mixed, gzip": (mixed, "csv.gz", {"compression": {"method": "gzip", "compresslevel": 4}}),
}


def measure(reader: str, path: Path) -> list[float]:
    """Seconds to read, bytes of memory, and seconds to import beyond pandas."""
    command = [sys.executable, "-c", MEASURE, reader, str(path)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def compare(name: str, path: Path, turns: int) -> list[str]:
    """A row of the table."""
    runs = [[measure(reader, path) for reader in ("pandas", "sattjax")] for _ in range(turns)]
    (time, size, _), (our_time, our_size, imports) = np.min(runs, axis=0)
    return [
        name,
        f"{time:.3f} s",
        f"{our_time:.3f} s",
        f"{our_time / time:.2f}",
        f"{size / 1e6:.0f} MB",
        f"{our_size / 1e6:.0f} MB",
        f"{our_size / max(size, 1):.2f}",
        f"{imports:.2f} s",
    ]


def made_files(rows: int, turns: int) -> Iterator[list[str]]:
    """Write each case in turn, and compare the readers on it."""
    for name, (make, suffix, settings) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"table.{suffix}")
            make(rows).to_csv(path, index=False, **settings)
            yield compare(name, path, turns)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    print(f"pandas {pd.__version__}, {CORES} cores\n")
    header = ["File", "pandas", "read_table", "Ratio", "pandas", "read_table", "Ratio", "Import"]
    title = f"Time and peak memory, {options.rows:,} rows by 10 columns"
    show(title, header, made_files(options.rows, options.turns))
    if folder := os.environ.get("SATTJAX_DATA"):
        files = sorted(Path(folder).glob("*.csv"))
        show("Public files", header, (compare(f.name, f, options.turns) for f in files))


if __name__ == "__main__":
    main()
