"""The shape of the package: its imports, its public names and its docs."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import simdflow as sf

PACKAGE = Path(sf.__file__).parent
ROOT = Path(__file__).parents[2]
# A part may import only from the rows below its own.
LAYERS = (
    {"__main__"},
    {"cli"},
    {"compat", "plot"},
    {"__init__"},
    {"analysis", "formats", "generate"},
    {"api"},
    {"solver"},
    {"interop"},
    {"options"},
    {"methods", "proof"},
    {"problems"},
    {"costs"},
    {"kernels"},
    {"solution"},
    {"frames"},
    {"arrays", "extras"},
    {"errors"},
)
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports_of(path):
            assert not name.startswith(("scipy.optimize", "networkx", "clarabel", "osqp", "ortools"))
            if name.split(".")[0] == "simdflow":
                other = [*name.split("."), "__init__"][1]
                assert other == own or DEPTH[other] > DEPTH[own], f"{path.name} imports {name}"
                checked += 1
    assert checked > 100


def test_no_bulk_method_names_a_back_end():
    for path in (PACKAGE / "methods" / "bulk").rglob("*.py"):
        assert not re.search(r"numba|cupy|jax|cuda|ops\.name|ops\._", path.read_text(), re.IGNORECASE), path.name


def back_end_leaks(source):
    """Comparisons of a back end's name, and uses of a back end's private members."""
    is_back_end = re.compile(r"(\w+\.)*(ops|builder|host|backend|backend\(.*\)|host\(\))").fullmatch
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and is_back_end(ast.unparse(node.value)):
            yield ast.unparse(node)
        for side in (node.left, *node.comparators) if isinstance(node, ast.Compare) else ():
            text = ast.unparse(side)
            is_tested = not isinstance(node.ops[0], ast.Is | ast.IsNot)
            is_name = text.endswith(".name") and is_back_end(text.removesuffix(".name"))
            if is_tested and (is_name or re.fullmatch(r"(\w+\.)*(backend|\w*BACKENDS)", text)):
                yield ast.unparse(node)


def test_only_kernels_know_one_back_end_from_another():
    for planted in ("site.ops.name == 'jax'", "options.backend in HOST_BACKENDS", "checker.ops._along(x)"):
        assert list(back_end_leaks(planted))
    outside = [path for path in PACKAGE.rglob("*.py") if path.relative_to(PACKAGE).parts[0] != "kernels"]
    assert [(path.name, leak) for path in outside for leak in back_end_leaks(path.read_text())] == []


def test_one_module_imports_the_internals_of_numba():
    users = {path.name for path in PACKAGE.rglob("*.py") for name in imports_of(path) if name.startswith("numba.core")}
    assert users == {"compiling.py"}


def test_only_the_driver_polls_the_limits():
    def users(pattern):
        paths = (path for path in PACKAGE.rglob("*.py") if path.relative_to(PACKAGE).parts[0] not in ("kernels", "cli"))
        return {path.name for path in paths if re.search(pattern, path.read_text())}

    assert users(r"\.budget\(") == {"driver.py"} and users(r"clock\.now|perf_counter|seconds_left *[<>]") == {
        "watch.py"
    }


def test_only_the_pipeline_raises_the_error_of_a_solve():
    raising = re.compile(r"raise (failure\.error|(Solve|Infeasible|Unbounded|Limit)Error)")
    assert [path.name for path in PACKAGE.rglob("*.py") if raising.search(path.read_text())] == ["pipeline.py"]


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, simdflow; print(*sorted({'numba', 'scipy', 'jax', 'cupy', 'pandas', 'tqdm'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_the_docs_list_the_public_names_and_the_table_of_methods():
    from simdflow import plot
    from simdflow.compat import networkx, pot, scipy

    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for module in (sf, sf.costs, sf.methods, sf.generate, sf.kernels, plot, networkx, pot, scipy):
        assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", docs)] == []
    for form in sf.methods.TABLE:
        cells = [
            f"`{form.name}`",
            f"`{form.order}`" if form.order else "",
            ", ".join(form.problems),
            ", ".join(form.backends),
        ]
        assert " | ".join([*cells, "yes" if form.exact else "no"]).replace("  ", " ") in docs


def test_the_bibliography_has_every_method_and_every_title_that_the_source_cites():
    bibliography = (ROOT / "docs" / "bibliography.md").read_text()
    openings = " ".join(ast.get_docstring(ast.parse(path.read_text())) or "" for path in PACKAGE.rglob("*.py"))
    titles = set(re.findall(r'"([A-Zε][^"]{18,})"', " ".join(openings.split())))
    wanted = titles | {f"`{form.name}`" for form in sf.methods.TABLE}
    assert len(titles) >= 5 and [name for name in wanted if name not in bibliography] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_the_examples_in_the_docs_print_what_they_say(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": __name__})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
