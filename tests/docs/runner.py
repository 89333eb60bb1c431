"""Runs one page's snippets, in order, in the current folder: `python -m tests.docs.runner PAGE HOST:PORT`.

`python` blocks share a namespace, and `sh` blocks their variables. A comment just above a block changes
how it is treated:

    <!-- snippet: skip (why) -->   not run
    <!-- snippet: file NAME -->    saved under that name
    <!-- snippet: fails -->        must raise, or exit with an error
    <!-- snippet: output -->       what the block before it must have printed; see matching.py
"""

import ast
import asyncio
import contextlib
import io
import os
import subprocess
import sys
import tempfile
import traceback
import types
from pathlib import Path

from tests.docs.matching import shows
from tests.docs.pages import blocks

DOCUMENTED_ADDRESSES = ("127.0.0.1:8000", "localhost:8000")
SHELL_PRELUDE = """set -aeuo pipefail
curl() { command curl --no-progress-meter "$@" --no-fail --fail-with-body; }
trap 'env -0 >"$0"' EXIT
"""


def run_shell(text, _module):
    # Files, since a pipe would stay open for as long as anything that the block left in the background.
    with tempfile.TemporaryDirectory() as folder:
        variables, out, err = (Path(folder, name) for name in ("variables", "out", "err"))
        with out.open("wb") as stdout, err.open("wb") as stderr:
            command = ["bash", "-c", SHELL_PRELUDE + text, variables]
            status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
        if variables.exists():
            os.environ.update(entry.split("=", 1) for entry in variables.read_text().split("\0") if entry)
            os.chdir(os.environ["PWD"])
        return status == 0, out.read_text(errors="replace"), err.read_text(errors="replace")


def run_python(text, module):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            code = compile(text, "<snippet>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
            if (awaited := eval(code, vars(module))) is not None:
                asyncio.run(awaited)
        except Exception as error:
            traceback.print_exc()
            return False, printed.getvalue(), "".join(traceback.format_exception_only(error))
    return True, printed.getvalue(), ""


RUNNERS = {"sh": run_shell, "bash": run_shell, "python": run_python}


def run_page(page, address):
    sys.modules["__main__"] = module = types.ModuleType("__main__")
    sys.path.insert(0, "")
    printed = ""
    for block in blocks(page):
        text, where = block.text, f"{page}:{block.line}"
        for documented in DOCUMENTED_ADDRESSES:
            text = text.replace(documented, address)
        if block.marker == "file":
            Path(block.argument).parent.mkdir(parents=True, exist_ok=True)
            Path(block.argument).write_text(text, encoding="utf-8")
        elif block.marker == "output":
            if not shows(block.language, text, printed):
                sys.exit(f"{where} shows\n{text}\nbut the snippet printed\n{printed[:4000]}")
        elif block.marker != "skip" and block.language in RUNNERS:
            succeeded, printed, errors = RUNNERS[block.language](text, module)
            if succeeded == (block.marker == "fails"):
                outcome = "should have failed" if succeeded else "failed"
                sys.exit(f"{where} {outcome}:\n{text}\n{printed[-4000:]}\n{errors[-4000:]}")
            # An error shown on purpose is on standard output where curl fetched it.
            printed = printed if succeeded else printed or errors


if __name__ == "__main__":
    run_page(Path(sys.argv[1]), sys.argv[2])
