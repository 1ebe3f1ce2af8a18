"""bench/device.py: its rows can fail, and one that does spoils no other."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import virtual_gpu
from devices import virtual_only

BENCH = Path(__file__).parents[2] / "bench"
sys.path.append(str(BENCH))

import device_checks  # noqa: E402
import device_times  # noqa: E402
from workers import Job, finished  # noqa: E402

WITHOUT_PEERS = """
import runpy, sys
class Absent:
    def find_spec(name, *_):
        if name in ("pandas", "matplotlib", "networkx", "torch", "tqdm", "pytest", "ot", "clarabel"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
sys.path.insert(0, sys.argv.pop(1))
runpy.run_path(sys.path[0] + "/device.py", run_name="__main__")
"""


def test_a_failure_a_crash_and_a_hang_spoil_no_other_job():
    good = Job("ok", dict, ([("verdict", "ok")],))
    jobs = [
        Job("failed", int, ("x",)),
        Job("failed", os._exit, (3,)),
        good,
        Job("out of time", time.sleep, (600,)),
        good,
    ]
    outcomes = list(finished(jobs, 1, time.monotonic() + 120, longest=5))
    assert [outcome["verdict"] for _, outcome in outcomes] == [job.key for job in jobs]
    assert "ValueError" in outcomes[0][1]["details"] and "code 3" in outcomes[1][1]["details"]


@virtual_only
def test_a_wrong_kernel_and_a_wrong_objective_are_called_wrong():
    options = SimpleNamespace(virtual=True, only=None)
    assert device_checks.checked("small systems", "cupy", options) == {"verdict": "ok"}
    with virtual_gpu.edited(lambda source: source.replace("column > pivot", "column > pivot + 1")):
        assert device_checks.checked("small systems", "cupy", options)["verdict"] == "wrong"
    right = {"verdict": "ok", "seconds": 1.0, "method": "pmd", "objective": 100.0}
    assert [device_times.compared(right | {"objective": value}, right)["verdict"] for value in (100, 101)] == [
        "ok",
        "wrong",
    ]


@pytest.mark.slow
def test_the_counts_name_the_stages_on_the_host_and_need_no_peer(tmp_path):
    arcs = "".join(f"a 1 2 0 2 {2**58 + more}\n" for more in (1, 0))  # float64 cannot tell these costs apart
    (path := tmp_path / "dear.min").write_text(f"p min 2 2\nn 1 3\nn 2 -3\n{arcs}")
    names = ["quadratic_random", "gains_linear", str(path)]
    command = [sys.executable, "-c", WITHOUT_PEERS, BENCH, "--count", "--scale", "0.002", "--json", *names]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [found[name]["host_stages"] for name in names] == [[], [], ["network_simplex"]]
    counts = found["quadratic_random"]
    assert (
        counts["bytes"]
        > counts["kernels"]
        > 4 * counts["steps"]
        > counts["calls"]
        > counts["reads"]
        > counts["rounds"]
        == 0
    )


def test_the_other_benchmarks_need_nothing_that_only_the_device_check_puts_on_the_path():
    for path in BENCH.glob("*.py"):
        if not path.name.startswith("device"):
            assert not re.search(r"^(from|import) (device|virtual_gpu)", path.read_text(), re.MULTILINE), path.name
