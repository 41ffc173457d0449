"""Run a chapter on one thread, measure what it costs, and keep only outputs that are fit to publish."""

import json
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

from tools import CHAPTERS, ROOT
from tools.exercises import unsealed

MAX_MEGABYTES = 1500
MAX_KILOBYTES = 500
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "TQDM_DISABLE": "1",
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
}

# Runs in the kernel after the chapter's last cell, with its own globals.
_MEASURE = """
import json, os, sys, psutil
if sys.platform == "win32":
    peak = psutil.Process().memory_info().peak_wset
elif sys.platform == "linux":  # getrusage would report the parent's peak, were that the larger
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
else:
    import resource
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps({"cpu_seconds": round(sum(os.times()[:4]), 1), "peak_megabytes": round(peak / 1e6)}))
"""


def run_cells(
    notebook: NotebookNode, folder: Path = CHAPTERS, *, for_site: bool = False, **options: Any
) -> None:
    """Execute a notebook in place, as a student's Run All does. `options` go to nbclient.

    For the site, a false claim is an error, the solutions run, and widgets need no kernel.
    """
    client = NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=1200,
        startup_timeout=300,
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        extra_arguments=["--log-level=ERROR"],
        resources={"metadata": {"path": str(folder)}},
        **options,
    )
    switches = dict.fromkeys(["BOEDLIB_STRICT", "BOEDLIB_STATIC"], "1" if for_site else "0")
    client.execute(env={**os.environ, **ENVIRONMENT, **switches})


def execute(notebook: NotebookNode, folder: Path = CHAPTERS) -> None:
    """Execute a chapter in place, as the site shows it, and record its cost in its metadata."""
    notebook.cells.append(nbformat.v4.new_code_cell(f"exec({_MEASURE!r}, {{}})"))
    try:
        run_cells(notebook, folder, for_site=True)
    finally:
        probe = notebook.cells.pop()
    notebook.metadata["cost"] = {**json.loads(probe.outputs[0].text), "processor": _processor()}


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def kilobytes(notebook: NotebookNode) -> float:
    return len(nbformat.writes(notebook).encode()) / 1000


def summary(name: str, notebook: NotebookNode) -> str:
    cost = notebook.metadata["cost"]
    seconds, megabytes = cost["cpu_seconds"], cost["peak_megabytes"]
    return f"{name}: {seconds:.0f} CPU-seconds, {megabytes} MB of memory, {kilobytes(notebook):.0f} KB stored"


def output_faults(notebook: NotebookNode) -> list[str]:
    """Everything about an executed chapter's outputs and cost that should stop it being published."""
    faults = []
    if kilobytes(notebook) > MAX_KILOBYTES:
        faults.append(f"the file is over {MAX_KILOBYTES} KB: use fewer frames or smaller figures")
    if "cost" not in notebook.metadata:
        faults.append("no cost is recorded: refresh the outputs with `python -m tools.chapter run`")
    elif notebook.metadata["cost"]["peak_megabytes"] > MAX_MEGABYTES:
        faults.append(f"peak memory is over {MAX_MEGABYTES} MB: work in smaller chunks")
    code = [cell for cell in unsealed(notebook).cells if cell.cell_type == "code"]
    if [cell.execution_count for cell in code] != list(range(1, len(code) + 1)):
        faults.append("the cells were not run once each, from top to bottom")
    for cell in code:
        for output in cell.outputs:
            faults += [f"cell {cell.execution_count} {fault}" for fault in _faults_in(output)]
    return faults


def _faults_in(output: NotebookNode) -> Iterator[str]:
    data = output.get("data", {})
    text = output.get("text", "") + data.get("text/plain", "")
    if output.output_type == "error":
        yield f"raised {output.ename}"
    if output.get("name") == "stderr":
        yield f"wrote to stderr: {text[:300]}"
    if str(ROOT) in text or re.search(r"(?<![\w.])/(home|tmp|Users|root|var)/", text):
        yield "shows an absolute path"
    if re.search(r" at 0x[0-9a-f]+>", text):
        yield "shows an object's address: end the line with a semicolon, or assign it"
    if "application/vnd.jupyter.widget-view+json" in data:
        yield "shows a widget that would be dead on the site: use boedlib.widgets"
    if "image/png" in data and not output.metadata.get("image/png", {}).get("alt"):
        yield "shows a figure with no alternative text: use plots.show(fig, alt)"
