"""Every example in the README, the docs and the notebooks runs."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SECONDS = 900
STRICT = "import warnings, jaxchaos; warnings.simplefilter('error', jaxchaos.AccuracyWarning)"
RUN_NOTEBOOK = f"""
import sys, nbclient, nbformat
from jupyter_client import AsyncKernelManager

notebook = nbformat.read(sys.argv[1], as_version=4)
notebook.cells.insert(0, nbformat.v4.new_code_cell({STRICT!r}))
manager = AsyncKernelManager(ip="127.0.0.1")
nbclient.NotebookClient(notebook, km=manager, timeout={SECONDS}).execute(cleanup_kc=True)
"""


def blocks(page, language):
    """The first line's number and the text of each block."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    return [(text.count("\n", 0, match.start(1)), match[1]) for match in found]


def script(page):
    """The page's Python on the lines that it has there, so that a traceback points to them."""
    source = STRICT
    for line, code in blocks(page, "python"):
        source += "\n" * (line - source.count("\n")) + code
    return source


def commands(page):
    """The arguments of each `jaxchaos` line, and the file that takes its output, if any."""
    for _, code in blocks(page, "sh"):
        for line in code.replace("\\\n", " ").splitlines():
            if re.match(r"(\S*/)?jaxchaos ", line):
                words = shlex.split(line, comments=True)[1:]
                yield (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)


def inputs(words):
    """The files that a command reads."""
    pairs = zip(words, words[1:], strict=False)
    return [word for before, word in pairs if before in ("fit", "--params") and word[0] != "-"]


@pytest.fixture
def python(tmp_path, tmp_path_factory):
    """Runs Python in the test's empty folder, and leaves the user's own folders alone."""
    home = str(tmp_path_factory.mktemp("home"))
    folders = "JAXCHAOS_CACHE", "IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"
    env = os.environ | dict.fromkeys(folders, home) | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}

    def run(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=env,
            capture_output=True,
            encoding="utf-8",
            timeout=SECONDS,
        )
        print(done.stdout)
        assert done.returncode == 0, f"{arguments} failed:\n{done.stderr}"
        return done

    return run


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or any(commands(page))],
    ids=lambda page: page.name,
)
def test_page(page, python, tmp_path):
    if blocks(page, "python"):
        path = tmp_path / f"page_{page.stem}.py"
        path.write_text(script(page), encoding="utf-8")
        python(path.name)
    for words, target in commands(page):
        if all((tmp_path / name).exists() for name in inputs(words)):
            done = python("-m", "jaxchaos", *words)
            assert "Warning: The estimated error" not in done.stderr
            if target:
                (tmp_path / target).write_text(done.stdout, encoding="utf-8")


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_notebook(notebook, python):
    assert '"image/png"' in notebook.read_text(encoding="utf-8"), "Store it with its pictures."
    python("-c", RUN_NOTEBOOK, str(notebook))
