"""The shape of the package: its imports, its public names and its docs."""

import ast
import graphlib
import io
import re
import subprocess
import sys
from pathlib import Path

import imports
import numpy as np
import pytest

import simdflow as sf
from simdflow.problems import base as problem_base

PACKAGE = Path(sf.__file__).parent
ROOT = Path(__file__).parents[2]
# A part may import only from the rows below its own.
LAYERS = (
    {"__main__"},
    {"cli"},
    {"compat", "plot"},
    {"__init__"},
    {"generate", "divergence", "iterates"},
    {"api"},
    {"solver"},
    {"interop.torch"},
    {"results"},
    {"formats"},
    {"frames"},
    {"plan_frames"},
    {"analysis", "certification"},
    {"reductions"},
    {"interop"},
    {"sites"},
    {"options"},
    {"methods", "proof"},
    {"problems"},
    {"models", "outcome"},
    {"costs"},
    {"kernels"},
    {"answers", "big_m", "size"},
    {"arrays", "extras", "records", "thresholds", "tunables"},
    {"errors"},
)
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def part_of(module):
    names = [*module.split(".")[1:], "__init__"]
    return ".".join(names[:2]) if ".".join(names[:2]) in DEPTH else names[0]


def sources(*parts):
    """The text of each module in these parts of the package, or in all of it."""
    return {name: path.read_text() for name, path in imports.MODULES.items() if not parts or part_of(name) in parts}


def test_imports_are_seen_in_functions_and_by_name():
    planted = "def f(name):\n    import simdflow.api\n    importlib.import_module(f'simdflow.plot.{name}')"
    assert {"simdflow.api", "simdflow.plot._style"} <= set(imports.modules_imported(planted))


def test_imports_run_one_way():
    graph = imports.graph()
    assert sum(map(len, graph.values())) > 1000
    upward = [
        (module, other)
        for module, others in graph.items()
        for other in others
        if part_of(other) != part_of(module) and DEPTH[part_of(other)] <= DEPTH[part_of(module)]
    ]
    assert upward == []


def test_no_import_is_part_of_a_cycle():
    graphlib.TopologicalSorter(imports.graph()).prepare()


def test_the_package_calls_no_other_optimiser():
    names = {name for text in sources().values() for name in imports.names_imported(text)}
    names.discard("scipy.optimize.OptimizeResult")  # It is only the record that our linprog returns.
    peers = ("scipy.optimize", "networkx", "clarabel", "osqp", "ortools")
    assert "scipy.sparse" in names and not [name for name in names if name.startswith(peers)]


def test_only_records_reach_into_an_instance():
    users = {name for name, text in sources().items() if re.search(r"\bvars\(|__dict__|object\.__new__", text)}
    assert users == {"simdflow.records", "simdflow.kernels.numba.compiling"}  # The second lists a module's names.


def test_problems_and_solutions_hold_only_what_their_classes_declare():
    torch = pytest.importorskip("torch")
    cost, ends = np.arange(9.0).reshape(3, 3) % 5, ([0, 1], [1, 2])
    solutions = [
        sf.assignment(cost),
        sf.assignment(cost[None], capacity=2),
        sf.transport(1, 1, torch.tensor(cost, requires_grad=True), entropy=1),
        sf.min_cost_flow(*ends, [[1, 2], [3, 4]], [1, 0, -1], node_cost=1),
        sf.solve(sf.read(io.StringIO("from,to,cost,note\na,b,1,x\n"), io.StringIO("node,supply\na,1\nb,-1\n"))),
        sf.equilibrium(*ends, 1, 1, np.eye(3, k=1)),
    ]
    for solution in solutions:
        solution.save(io.BytesIO())  # This reads every attribute.
        for record in (solution, solution.problem, solution.as_solved):
            kinds = type(record).__mro__
            declared = {name for kind in kinds for name in (*vars(kind), *vars(kind).get("__annotations__", ()))}
            assert vars(record).keys() <= declared


def test_nothing_outside_problems_reads_a_private_member_of_one():
    kinds = [kind for known in problem_base.KINDS.values() for kind in known.__mro__]
    private = {name for kind in kinds for name in vars(kind) if re.match("_[a-z]", name)}
    use = re.compile(rf"(?<!self)[.\"]({'|'.join(private)})\b")
    assert use.search("problem._cells()")
    assert [name for name, text in sources().items() if part_of(name) != "problems" and use.search(text)] == []


def test_the_solver_and_the_checker_hardly_test_a_problem_s_class():
    test = re.compile(rf"(isinstance\(.*|type\(.*\) (is|in) .*)\b({'|'.join(problem_base.KINDS)})\b")
    found = [name for name, text in sources("solver", "proof", "certification").items() for _ in test.finditer(text)]
    assert found == ["simdflow.solver.shortfall"]  # `repair` takes only a min-cost flow.


def test_a_solve_has_one_builder_and_two_loops_over_stages():
    builders = {name for name, text in sources().items() if re.search(r"assemble\((KINDS|Matching|Traffic)", text)}
    assert builders == {"simdflow.results.solutions", "simdflow.solver.assignment.small", "simdflow.results.loading"}
    loop = re.compile(r"^ *for stage in ", re.MULTILINE)
    assert [name for name, text in sources("solver").items() for _ in loop.finditer(text)] == [
        "simdflow.solver.stages"
    ] * 2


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
    users = {
        module
        for module, text in sources().items()
        if any(name.startswith("numba.core") for name in imports.names_imported(text))
    }
    assert users == {"simdflow.kernels.numba.compiling"}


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
