"""Imports flow one way, in the order that the manual lists."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxchaos"
LAYOUT = (ROOT / "docs/architecture.md").read_text("utf-8").split("## Layout")[1].split("## ")[0]
ORDER = re.findall(r"^\| `(\w+)/?` \|", LAYOUT, re.MULTILINE)


def imported_parts(path):
    """The folders and top modules that a file imports from."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.split(".")[0] for name in names if name != "__version__")


def test_the_manual_lists_every_part():
    names = {path.stem for path in PACKAGE.iterdir()} - {"py"}
    assert set(ORDER) == {name for name in names if not name.startswith("__")}


def test_a_part_imports_only_from_those_above_it():
    for index, part in enumerate(ORDER):
        for path in [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]:
            assert set(imported_parts(path)) <= set(ORDER[:index]), path


ENGINES = set(ORDER[ORDER.index("_law") + 1 : ORDER.index("_solve")])


def test_no_engine_imports_another():
    for engine in ENGINES:
        for path in (PACKAGE / engine).rglob("*.py"):
            assert not ENGINES.intersection(imported_parts(path)), path


def test_nothing_above_the_engines_asks_which_one_it_has():
    def classes(part):
        trees = (ast.parse(path.read_text("utf-8")) for path in (PACKAGE / part).rglob("*.py"))
        return {node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)}

    kinds = set().union(*map(classes, ENGINES | {"_law"})) - {"AbstractMethod"}
    for part in ORDER[ORDER.index("_solve") :]:
        for path in (PACKAGE / part).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                    assert not kinds.intersection(re.findall(r"\w+", ast.unparse(node.args[1]))), (
                        path
                    )
