"""The package's imports, read from its source: those at the top of a file, in a function, for types, and by name."""

import ast
import re
from pathlib import Path

import simdflow

PACKAGE = Path(simdflow.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def names_imported(source):
    """Every dotted name that the source imports. A part that an f-string fills in stands for any module."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            parts = getattr(node.args[0], "values", node.args[:1])
            pattern = "".join(re.escape(part.value) if isinstance(part, ast.Constant) else ".+" for part in parts)
            if pattern.startswith("simdflow"):
                yield from (name for name in MODULES if re.fullmatch(pattern, name))


def modules_imported(source):
    for name in names_imported(source):
        if name.split(".")[0] == "simdflow":
            yield name if name in MODULES else name.rpartition(".")[0]


def graph():
    return {name: set(modules_imported(path.read_text())) - {name} for name, path in MODULES.items()}
