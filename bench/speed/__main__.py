"""`python -m bench.speed [SECTION ...]`: print the ratios. Keep the machine idle."""

import argparse
import os
import platform
import re
from functools import partial
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

from bench.speed import loops, processes
from bench.speed.timing import Ratio
from cqdds import _core
from cqdds._analysis.table import Table

SECTIONS = {
    "solve": loops.solve,
    "cqdds": loops.paper_method,
    "adaptive": loops.adaptive,
    "python": loops.python_objective,
    "native": loops.native_objective,
    "growth": loops.growth,
    "workers": processes.workers,
    "study": processes.study,
    "memory": processes.memory,
    "imports": processes.imports,
}


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    packages = ("numpy", "scipy", "pygmo", "numba")
    return (
        f"{found[1] if found else platform.processor()}, {os.cpu_count()} cores, "
        f"{_core.INSTRUCTION_SET}; Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in packages)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)}, rivals")
    parser.add_argument("--mealpy", metavar="PYTHON", help="an interpreter that has it")
    options = parser.parse_args()
    sections = dict(SECTIONS)
    if options.mealpy:
        sections["rivals"] = partial(processes.rivals, options.mealpy)
    if unknown := set(options.sections) - set(sections):
        parser.error(f"unknown sections {sorted(unknown)}; rivals needs --mealpy")
    print(_machine(), end="\n\n")
    with threadpool_limits(1):
        rows = [row for name in options.sections or sections for row in sections[name]()]
    rounded = [row._replace(ratio=float(f"{row.ratio:.3g}")) for row in rows]
    print(Table(Ratio._fields, rounded).to_markdown())


if __name__ == "__main__":
    main()
