"""A wheel, installed away from the checkout, with no extra to hand."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import optional

ROOT = Path(__file__).parents[2]
WITHOUT_EXTRAS = """
import sys
class Absent:
    def find_spec(name, *_):
        if name in ("pandas", "pyarrow", "openpyxl", "matplotlib", "networkx", "jax", "cupy", "torch"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
import simdflow.cli
assert simdflow.__file__.startswith(sys.argv[1]), simdflow.__file__
sys.exit(simdflow.cli.main(sys.argv[2:]))
"""


def test_a_wheel_is_whole_and_solves_where_nothing_can_be_cached(tmp_path):
    optional.require("setuptools")
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "simdflow", source / "simdflow", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "simdflow_networkx.py"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wanted = {path.relative_to(source).as_posix() for path in (source / "simdflow").rglob("*") if path.is_file()}
        assert wanted <= set(wheel.namelist()) and {"simdflow/py.typed", "simdflow/kernels/cuda/segments.cuh"} <= wanted
        assert "simdflow_networkx.py" in wheel.namelist()
        wheel.extractall(site)
    for folder in [path.parent for path in site.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # unlike a file mode, this stops root too
    (tmp_path / "arcs.csv").write_text("from,to,cost\na,b,3\n")
    (tmp_path / "nodes.csv").write_text("node,supply\na,2\nb,-2\n")

    def solve(*flags):
        command = [sys.executable, "-c", WITHOUT_EXTRAS, site, "solve", "arcs.csv", "--nodes", "nodes.csv", *flags]
        environment = {"PATH": os.environ["PATH"], "PYTHONPATH": str(site), "HOME": os.devnull}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert "objective  6\n" in (done := solve()).stdout, done.stderr
    assert "pip install 'simdflow[jax]'" in solve("--backend", "jax").stderr
