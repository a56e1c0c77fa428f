"""What the benchmarks share: options, scenarios, timing, and simulation cells that resume.

Importing it puts the example models of tests/examples on the path.
"""

import argparse
import hashlib
import inspect
import json
import re
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

import torchksd
from torchksd import FitError, ReliabilityWarning

ALPHA = 0.05
CELLS = Path(__file__).parent / ".cells"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
_RUNS_PER_JOB = 50
_EXAMPLES = Path(__file__).parents[1] / "tests" / "examples"

sys.path.insert(1, str(_EXAMPLES))


class Scenario(NamedTuple):
    """One rate of rejection, at its row and column in a study's table.

    `call` draws data, and returns a result or its p-value. The columns of a row share their seeds.
    """

    study: str
    row: str
    column: str
    runs: int
    call: Callable[[], Any]


def grid(study, rows, columns, runs, call):
    """A scenario for each row and column, which calls `call` with their values."""
    return [
        Scenario(study, row, column, runs, partial(call, rows[row], columns[column]))
        for row in rows
        for column in columns
    ]


def level_and_power(study, rows, level_runs, power_runs):
    """Two scenarios for each function in `rows`, which is told whether the model is to be wrong."""
    return [
        Scenario(study, row, column, runs, partial(call, wrong))
        for row, call in rows.items()
        for column, runs, wrong in (("level", level_runs, False), ("power", power_runs, True))
    ]


def options(description, *, simulation=False, sections=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu")
    if sections:
        parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    if simulation:
        parser.add_argument("--quick", action="store_true", help="a few runs a cell")
        parser.add_argument("--max-runs", type=int, help="the most runs that a cell gets")
        parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
        parser.add_argument("--fresh", action="store_true", help="ignore the cells already run")
        parser.add_argument("--cells", type=Path, default=CELLS, help="where cells are kept")
    return parser.parse_args()


def seconds(functions, repeats, device="cpu"):
    """The median time of each function. They take turns, so a busy spell slows them alike."""
    times = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, record in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            torch.get_device_module(torch.device(device)).synchronize()
            record.append(time.perf_counter() - start)
    return [sorted(record[1:])[repeats // 2] for record in times]


def peak_megabytes(device):
    """Of this process so far: its resident size (Linux), or its tensors on a GPU."""
    if torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def in_new_process(function, *arguments):
    """Where the peak of memory is its own, and nothing has been run before."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def source_key(run):
    """A hash of the package, the benchmark and its examples, so that no stale run is reported."""
    script = Path(inspect.getsourcefile(run))
    paths = sorted(Path(torchksd.__file__).parent.rglob("*.py"))
    paths += sorted({script, *_local_imports(script)})
    digest = hashlib.sha256(torch.__version__.encode())
    for path in paths:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _local_imports(script):
    names = re.findall(r"^\s*(?:from|import) (\w+)", script.read_text(encoding="utf-8"), re.M)
    folders = Path(__file__).parent, _EXAMPLES
    for path in {folder / f"{name}.py" for folder in folders for name in names} - {script}:
        if path.exists():
            yield path
            yield from _local_imports(path)


def simulate(run, cells, arguments, seeded_by=None):
    """Call `run(*cell, device)`, which gives p-values by name, `cells[cell]` times for each cell.

    Returns the p-values by cell and name. A run's seed comes from its number and its cell, or the
    cell's first `seeded_by` entries. Each batch of runs is saved as it ends, so while the source is
    the same, a stopped simulation resumes, and one with a larger --max-runs goes on from the last.
    """
    folder = arguments.cells / source_key(run) / run.__name__
    folder.mkdir(parents=True, exist_ok=True)
    jobs = []
    for cell, runs in cells.items():
        runs = 2 if arguments.quick else min(runs, arguments.max_runs or runs)
        for start in range(0, runs, _RUNS_PER_JOB):
            stop = min(runs, start + _RUNS_PER_JOB)
            name = "_".join(map(str, (*cell, arguments.device, start, stop))).replace("/", "_")
            jobs.append((cell, range(start, stop), folder / f"{name}.json"))
    waiting = [job for job in jobs if arguments.fresh or not job[2].exists()]
    if waiting:
        with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
            work = partial(_run_job, run, arguments.device, seeded_by)
            futures = [pool.submit(work, *job) for job in waiting]
            try:
                done = len(jobs) - len(waiting)
                for future in tqdm(as_completed(futures), run.__name__, len(jobs), initial=done):
                    future.result()
            finally:
                pool.shutdown(cancel_futures=True)
    results = {cell: {} for cell in cells}
    for cell, _, path in jobs:
        for record in json.loads(path.read_text()):
            for name, value in record.items():
                results[cell].setdefault(name, []).append(value)
    return results


def _run_job(run, device, seeded_by, cell, numbers, path):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ReliabilityWarning)
    records = []
    for number in numbers:
        torch.manual_seed(zlib.crc32(repr((run.__name__, cell[:seeded_by], number)).encode()))
        try:
            records.append(run(*cell, device))
        except FitError:
            records.append({"refused": 1})
    unfinished = path.with_suffix(".partial")
    unfinished.write_text(json.dumps(records))
    unfinished.replace(path)


def rate(pvalues):
    return sum(pvalue <= ALPHA for pvalue in pvalues) / len(pvalues)


def print_table(header, rows):
    """In Markdown, as the docs show it."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = [f"{value:.3f}" if isinstance(value, float) else str(value) for value in row]
        print("| " + " | ".join(cells) + " |")
