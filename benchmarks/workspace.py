"""What the accuracy benchmarks share: a folder of test cases, the command, and Markdown tables."""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Workspace:
    """Cases are made by the programs in `data`/phantom, and kept in `folder` with their results."""

    folder: Path
    data: Path
    nprocs: int = 2

    def tool(self, name):
        """Import `maps`, `make` or `score`."""
        if (tools := str(self.data / "phantom")) not in sys.path:
            sys.path.insert(0, tools)
        return importlib.import_module(name)

    def maps(self, name, kind, **options):
        """Return the folder of a case of `maps.py`."""
        case = self.folder / name
        if not (case / "written").exists():
            self.tool("maps").write(case, kind, **options)
            (case / "written").touch()
        return case

    def phantom(self, name, arguments):
        """Return the folder of a case of `make.py`."""
        case = self.folder / name
        if not (case / "truth.npz").exists():
            command = [sys.executable, self.data / "phantom/make.py", case, *arguments]
            subprocess.run(command, check=True, stdout=sys.stderr)
        return case

    def run(self, case, *flags, level="participant", output="out"):
        """Run the command once on a case, and return its `seconds`, `cpu_s` and `peak_gb`."""
        record = case / f"cost-{output}-{level}.json"
        if not record.exists():
            command = [sys.executable, REPOSITORY / "run.py", case / "bids", case / output, level]
            if (case / "maps").exists() and level == "participant" and "--anat-only" not in flags:
                command += ["--maps-dir", case / "maps", "--angle-convention", "retinobids"]
            start = time.perf_counter()
            process = subprocess.Popen(
                [*command, f"--nprocs={self.nprocs}", *flags], stdout=sys.stderr
            )
            _, status, used = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"The command failed on {case}.")
            cost = {
                "seconds": time.perf_counter() - start,
                "cpu_s": used.ru_utime + used.ru_stime,
                "peak_gb": used.ru_maxrss / 2**20,
            }
            record.write_text(json.dumps(cost))
        return json.loads(record.read_text())


def run_parts(description, *parts):
    """Run those of the functions `parts` that the command line names, each on the workspace."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("work", type=Path, help="keeps cases and results; empty it to start afresh")
    parser.add_argument("parts", nargs="*", metavar="|".join(by_name), help="default: all")
    shared = os.environ.get("RETINOBIDS_TEST_DATA")
    parser.add_argument("--data", type=Path, default=shared, required=shared is None)
    parser.add_argument("--nprocs", type=int, default=2)
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(by_name):
        parser.error(f"there is no part called {', '.join(sorted(unknown))}")
    for name in chosen.parts or by_name:
        by_name[name](Workspace(chosen.work.resolve(), chosen.data.resolve(), chosen.nprocs))


def warning_codes(*participants):
    """Return the warnings of stored participants, as text for a table."""
    findings = (each for stored in participants for each in stored.quality["findings"])
    codes = [each["code"] for each in findings if each["level"] == "warning"]
    return ", ".join(f"{code} ({codes.count(code)})" for code in sorted(set(codes))) or "none"


def print_table(heading, rows):
    print(f"\n| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
