"""After `simdflow warm`, the README's examples compile nothing."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

README = Path(__file__).parents[2] / "README.md"
FILES = {
    "arcs.csv": "from,to,cost,capacity\na,b,1,3\na,c,5,9\nb,c,2,9\n",
    "nodes.csv": "node,supply\na,4\nc,-4\n",
    "cost.csv": ",x,y\na,4,1\nb,2,3\n",
}
COUNTING = """
import shlex, sys
from numba.core import event
from simdflow.cli import main

with event.install_recorder("numba:compile") as compiled:
    exec(sys.argv[1])
    for command in sys.argv[2:]:
        assert main(shlex.split(command)) == 0, command
names = {seen.data["dispatcher"].py_func.__qualname__ for _, seen in compiled.buffer}
assert not names, names
"""


@pytest.mark.slow
def test_after_warm_no_example_in_the_readme_compiles(tmp_path, request):
    """A fresh cache takes minutes, so only `--all` has one. Otherwise the other tests may have filled it in part."""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if request.config.getoption("--all") else {}

    def run(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=os.environ | cache, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[-2000:]
        return done.stdout

    assert "assignment: " in run("-m", "simdflow", "warm")
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    text = README.read_text()
    shell = "\n".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    commands = [line for line in re.findall(r"^simdflow (.*?)(?: +#.*)?$", shell, re.MULTILINE) if line != "warm"]
    assert len(commands) >= 4
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    run("-c", COUNTING, code, "generate netgen --nodes 65536 --output network.min.gz", *commands)
