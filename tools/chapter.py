"""Edit a chapter as text, refresh its outputs, try it as a student, or extract its figures."""

import argparse
import base64
import copy
import io
import re
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from PIL import Image

from tools import CHAPTERS, ROOT
from tools.execute import execute, output_faults, run_cells, summary
from tools.exercises import dress, exercise_faults, plain_code, sealed, undress, unsealed
from tools.markup import markup_faults
from tools.pages import refresh
from tools.teaching import as_tried, teaching_faults

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def read(name: str) -> NotebookNode:
    path = CHAPTERS / f"{Path(name).stem}.ipynb"
    if not path.exists():
        names = ", ".join(sorted(path.stem for path in CHAPTERS.glob("*.ipynb")))
        sys.exit(f"There is no chapter {name!r}. Choose from: {names}")
    return unsealed(nbformat.read(path, 4))


def faults(notebook: NotebookNode) -> list[str]:
    finders = markup_faults, exercise_faults, teaching_faults, output_faults
    return [fault for find in finders for fault in find(notebook)]


def ruff(notebook: NotebookNode, *arguments: str) -> subprocess.CompletedProcess[str]:
    command = [
        sys.executable,
        "-m",
        "ruff",
        *arguments,
        "--quiet",
        "--stdin-filename",
        "chapters/draft.ipynb",
    ]
    return subprocess.run(
        command, input=nbformat.writes(notebook), capture_output=True, encoding="utf-8", cwd=ROOT
    )


def lint_faults(notebook: NotebookNode) -> list[str]:
    """What ruff finds. It skips a cell that opens with a magic, so it is given the solutions without."""
    draft = copy.deepcopy(notebook)
    for cell in draft.cells:
        cell.source = plain_code(cell)
    options = "--extend-select", "F401", "--output-format", "concise"
    return ruff(draft, "check", *options).stdout.splitlines()


def authored(notebook: NotebookNode) -> NotebookNode:
    """The part of a chapter's metadata that no run produces."""
    change = {"try_this": notebook.metadata["try_this"]} if "try_this" in notebook.metadata else {}
    return nbformat.from_dict({"kernelspec": KERNEL, **change})


def prepare(notebook: NotebookNode) -> NotebookNode:
    """A draft as a formatted chapter that is ready to run."""
    notebook.metadata = authored(notebook)
    notebook.cells = [cell for cell in notebook.cells if cell.source.strip()]
    undress(notebook)
    for arguments in (["check", "--select", "I", "--fix"], ["format"]):
        notebook = nbformat.reads(ruff(notebook, *arguments).stdout or nbformat.writes(notebook), 4)
    dress(notebook)
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
    return notebook


def keep_outputs(notebook: NotebookNode, stored: NotebookNode) -> bool:
    """Carry the stored outputs over if only the prose has changed, and say whether that was so."""
    new, old = ([cell for cell in each.cells if cell.cell_type == "code"] for each in (notebook, stored))
    if [cell.source for cell in new] != [cell.source for cell in old]:
        return False
    for cell, previous in zip(new, old):
        cell.outputs, cell.execution_count = previous.outputs, previous.execution_count
    notebook.metadata = nbformat.from_dict({**stored.metadata, **notebook.metadata})
    return True


def store(name: str, notebook: NotebookNode, *, prose_only: bool = False) -> list[str]:
    """Format, run and write a chapter, and return its faults. A chapter that raises is not written."""
    notebook = prepare(notebook)
    if not prose_only:
        try:
            execute(notebook)
        except CellExecutionError as error:
            return [uncoloured(error), "nothing was written"]
    elif not keep_outputs(notebook, read(name)):
        return ["the code has changed, so nothing was written: run again without --prose-only"]
    nbformat.write(sealed(notebook), CHAPTERS / f"{name}.ipynb")
    print(summary(name, notebook))
    refresh()  # the table of run times
    return faults(notebook) + lint_faults(notebook)


def try_as_student(notebook: NotebookNode) -> list[str]:
    """Make a chapter's "Try this" change in place, fill in the right answers, and run all its cells."""
    if "try_this" not in notebook.metadata:
        return ["the chapter has no try_this in its metadata"]
    notebook.cells = as_tried(notebook).cells
    try:
        run_cells(notebook, force_raise_errors=True)
    except CellExecutionError as error:
        return [uncoloured(error)]
    return []


def uncoloured(error: Exception) -> str:
    return re.sub(r"\x1b\[[\d;]*m", "", str(error))


def as_text(notebook: NotebookNode) -> str:
    undress(notebook)
    notebook.metadata = authored(notebook)
    return jupytext.writes(
        notebook, {"extension": ".md", "format_name": "myst", "notebook_metadata_filter": "try_this"}
    )


def dump_outputs(notebook: NotebookNode, folder: Path) -> None:
    """Print each cell's text output, and save each figure, with a slider's frames on one sheet."""
    folder.mkdir(parents=True, exist_ok=True)
    for cell in notebook.cells:
        for index, output in enumerate(cell.get("outputs", [])):
            data = output.get("data", {})
            if 'class="boed-stand-in"' in data.get("text/html", ""):
                continue
            encoded = re.findall(r"data:image/\w+;base64,([\w+/=]+)", data.get("text/html", ""))
            encoded += [data["image/png"]] if "image/png" in data else []
            if not encoded:
                print(f"[{cell.execution_count}]", output.get("text", data.get("text/plain", "")).rstrip())
                continue
            frames = [Image.open(io.BytesIO(base64.b64decode(frame))) for frame in encoded]
            (width, height), columns = frames[0].size, min(2, len(frames))
            sheet = Image.new("RGB", (columns * width, -(-len(frames) // columns) * height), "white")
            for i, frame in enumerate(frames):
                sheet.paste(frame, (i % columns * width, i // columns * height))
            path = folder / f"cell-{cell.execution_count:02}-{index}.png"
            sheet.save(path)
            print(f"[{cell.execution_count}] {path} ({sum(map(len, encoded)) // 1000} KB)")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.chapter", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    text = commands.add_parser("text", help="write a chapter as a MyST draft, FOLDER/NAME.md")
    save = commands.add_parser("save", help="format and run a draft NAME.md, and store chapters/NAME.ipynb")
    run = commands.add_parser("run", help="format and run chapters, and store their outputs")
    outputs = commands.add_parser("outputs", help="print a chapter's outputs and save its figures in FOLDER")
    tried = commands.add_parser("try", help="as outputs, after a student's run with the 'Try this' change")
    for command in (text, outputs, tried):
        command.add_argument("name")
        command.add_argument("folder", type=Path)
    save.add_argument("draft", type=Path)
    save.add_argument("--prose-only", action="store_true", help="keep the stored outputs and run nothing")
    run.add_argument("names", nargs="+")
    arguments = parser.parse_args()

    found = []
    if arguments.command == "text":
        arguments.folder.mkdir(parents=True, exist_ok=True)
        path = arguments.folder / f"{Path(arguments.name).stem}.md"
        path.write_text(as_text(read(arguments.name)), encoding="utf-8")
        print(path)
    elif arguments.command == "outputs":
        dump_outputs(read(arguments.name), arguments.folder)
    elif arguments.command == "try":
        notebook = read(arguments.name)
        found = try_as_student(notebook)
        dump_outputs(notebook, arguments.folder)
    elif arguments.command == "save":
        if not arguments.draft.is_file():
            parser.error(f"there is no file {arguments.draft}")
        draft = jupytext.reads(arguments.draft.read_text(encoding="utf-8"), "md:myst")
        found = store(arguments.draft.stem, draft, prose_only=arguments.prose_only)
    else:
        for name in arguments.names:
            found += [f"{name}: {fault}" for fault in store(Path(name).stem, read(name))]
    sys.exit("\n".join(f"To mend: {fault}" for fault in found) or None)


if __name__ == "__main__":
    main()
