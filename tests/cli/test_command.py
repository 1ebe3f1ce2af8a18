import contextlib
import gzip
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from forms import FLOW_NAMES

import simdflow as sf

NETWORK = "p min 3 4\nn 1 4\nn 3 -4\na 1 2 0 3 1\na 1 3 0 9 6\na 2 3 0 9 2\na 1 3 0 1 5\n"
OUTCOMES = {
    "optimal": (NETWORK, 0),
    "infeasible": (NETWORK.replace("4\nn 3 -4", "40\nn 3 -40"), 3),
    "unbounded": ("p min 2 2\na 1 2 0 -1 -2\na 2 1 0 -1 1.5\n", 4),
}
VERSION_1 = (
    "c simdflow solution 1\nc status optimal\ns 14\nf 1 2 3\nf 1 3 0\nf 2 3 3\nf 1 3 1\n"
    "c price 1 0\nc price 2 -3\nc price 3 -5\n"
)


@pytest.mark.parametrize("method", ["auto", *FLOW_NAMES])
@pytest.mark.parametrize("status", OUTCOMES)
def test_solve_writes_what_check_proves(run, status, method):
    text, expected = OUTCOMES[status]
    code, out, err = run(f"solve net --json --output answer.gz --method {method}", net=text)
    assert (code, json.loads(out)["status"], err) == (expected, status, "")
    assert json.loads(out)["objective"] == (pytest.approx(14) if status == "optimal" else None)
    code, out, _ = run("check net answer.gz")
    assert code == 0 and out.startswith(f"proved {status}")


def test_the_summary_uses_the_files_ids(run):
    assert "objective  14\n" in run("solve net", net=NETWORK)[1]
    assert (
        "node 1 supplies 40, and the arcs that leave it carry at most 13"
        in run("solve net", net=OUTCOMES["infeasible"][0])[1]
    )


@pytest.mark.parametrize(
    ("answer", "code", "words"),
    [
        (VERSION_1, 0, "proved optimal"),
        ("c from another solver\ns 14\nf 2 3 3\nf 1 3 1\nf 1 2 3\n", 0, "proved optimal"),
        ("f 1 2 3.0\r\nf 2 3 3.0\r\nf 1 3 1.0\r\n", 0, "proved optimal"),
        ("s 17\nf 1 2 2\nf 2 3 2\nf 1 3 2\n", 1, "the flow costs 17, but the prices prove only 14"),
        ("s 13\nf 1 2 3\nf 2 3 3\nf 1 3 1\n", 1, "costs 14, not 13"),
        ("s 12\nf 1 2 4\nf 2 3 4\n", 1, "arc 1 -> 2 carries 4, outside its bounds 0 to 3"),
        ("s 9\nf 1 2 3\nf 2 3 3\n", 1, "node 1 ships 3, not 4"),
        (VERSION_1.replace("price 3 -5", "price 3 -9"), 1, "the prices prove only"),
        ("c simdflow solution 1\nc status infeasible\nc cut 1\n", 1, "can carry all"),
        ("s 14\nf 3 1 1\n", 2, "line 2: the problem has no arc"),
        ("s 14\nf 1 2\n", 2, "line 2: expected three numbers"),
        ("s many\n", 2, "'many' is not a number"),
        ("", 2, "no 's OBJECTIVE' line"),
        (VERSION_1.replace("solution 1", "solution 2"), 2, "version '2'"),
        (VERSION_1.replace("price 3", "price 4"), 2, "does not fit the problem"),
    ],
)
def test_check_verifies_anyones_solution(run, answer, code, words):
    result, out, err = run("check net answer", net=NETWORK, answer=answer)
    assert result == code and words in out + err


@pytest.mark.parametrize(
    "line",
    [
        "solve missing",
        "solve .",
        "solve bad",
        "solve net --tol 0",
        "solve net --method best",
        "solve net -o no/such/file",
        "solve net -o flow.json",
        "solve net -o net",
        "solve net --plot net.gif",
        "solve net --origin 1",
        "solve",
        "generate --nodes 1",
        "frobnicate",
    ],
)
def test_bad_input_is_one_line_and_exit_2(run, line, tmp_path):
    code, out, err = run(line, net=NETWORK, bad="p min 3 1000000000000\n")
    assert (code, out, err.count("\n")) == (2, "", 1) and err.startswith("simdflow: ")
    assert sorted(os.listdir(tmp_path)) == ["bad", "net"]


@pytest.mark.parametrize(("line", "code"), [("solve net --max-iterations 1 -o old", 5), ("solve bad -o old", 2)])
def test_a_failure_leaves_the_old_output_alone(run, line, code, tmp_path):
    assert run(line, net=NETWORK, bad="p min 3 1\n", old="kept")[0] == code
    assert (tmp_path / "old").read_text() == "kept" and len(os.listdir(tmp_path)) == 3


def test_generate_repeats_and_round_trips(run, tmp_path):
    assert run("generate netgen --nodes 50 --arcs 300 --seed 7 -o net.gz")[0] == 0
    assert (
        gzip.decompress((tmp_path / "net.gz").read_bytes()).decode()
        == run("generate --nodes 50 --arcs 300 --seed 7")[1]
    )
    read, made = sf.read("net.gz"), sf.generate.netgen(50, 300, seed=7)
    assert all(
        (getattr(read, name) == getattr(made, name)).all() for name in ("tail", "head", "cost", "upper", "supply")
    )
    assert (made.cost != sf.generate.netgen(50, 300, seed=8).cost).any()


@pytest.mark.parametrize("seed", range(30))
def test_netgen_is_feasible_at_any_size(seed):
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(2, 40))
    sources = int(rng.integers(1, nodes))
    sinks, arcs = int(rng.integers(1, nodes - sources + 1)), nodes - 1 + seed % 3 * nodes
    problem = sf.generate.netgen(nodes, arcs, sources=sources, sinks=sinks, supply=77, seed=seed)
    assert (problem.num_arcs, (problem.supply > 0).sum(), (problem.supply < 0).sum()) == (arcs, sources, sinks)
    assert problem.supply.clip(0).sum() == 77 and sf.solve(problem).status == "optimal"


def test_info(run):
    found = json.loads(run("info --json")[1])
    assert found["threads"] >= 1 and "cpu" in found["backends"]["numba"]
    assert all(name in run("info")[1] for name in sf.kernels.BACKENDS)


def test_a_pipe_through_python_dash_m():
    command = [sys.executable, "-m", "simdflow", "solve", "-", "-o", "-"]
    done = subprocess.run(command, input=gzip.compress(NETWORK.encode()), capture_output=True, check=True)
    assert done.stdout.decode().startswith(VERSION_1[: VERSION_1.index("c price")]) and b"optimal" in done.stderr


def test_only_the_first_call_says_that_it_compiles_and_only_what_it_needs(tmp_path):
    (tmp_path / "net").write_text(NETWORK)

    def on_a_terminal():
        screen, terminal = pty.openpty()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-m", "simdflow", "solve", tmp_path / "net"]
        subprocess.run(command, stdout=terminal, stderr=terminal, env=environment, check=True)
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as stream:
            while more := stream.read(4096):
                shown += more
        return shown

    assert [on_a_terminal().count(b"compiling") for _ in range(2)] == [1, 0]
    assert {path.name.split(".")[0] for path in tmp_path.rglob("*.nbi")} == {
        "candidates",
        "pivots",
        "basis",
        "residual",
        "listed",  # the checker
    }


MATCHING = "p asn 5 5\nn 2\nn 4\na 2 1 7\na 2 3 0\na 4 3 1\na 4 5 9\na 2 1 4\n"
MATCHING_VERSION_1 = (
    "c simdflow solution 1\nc status optimal\ns 5\nf 2 1 1\nf 4 3 1\n"
    "c price 2 4\nc price 4 5\nc price 1 0\nc price 3 4\nc price 5 0\n"
)


@pytest.mark.parametrize("method", ["auto", "auction", "shortest_path"])
def test_an_assignment_file_is_solved_and_checked(run, method):
    code, out, _ = run(f"solve net --json --output answer --method {method}", net=MATCHING)
    assert (code, json.loads(out)["objective"]) == (0, 5) and run("check net answer")[0] == 0
    code, out, _ = run(f"solve net -o answer --method {method}", net="p asn 4 2\nn 1\nn 2\na 1 4 1\na 2 4 2\n")
    assert code == 3 and "2 rows (1, 2) compete for only column 4" in out and "--unmatched-cost" in out
    assert run("check net answer")[1].startswith("proved infeasible")
    assert "objective  8\n" in run(f"solve net -o answer --unmatched-cost 7 --method {method}")[1]
    assert [run(f"check net answer {flag}")[0] for flag in ("--unmatched-cost 7", "")] == [0, 1]


@pytest.mark.parametrize(
    ("answer", "code"),
    [
        (MATCHING_VERSION_1, 0),
        ("s 5\nf 4 3 1\nf 2 3 0\nf 2 1 1\n", 0),
        ("s 9\nf 2 3 1\nf 4 5 1\n", 1),
        ("s 5\nf 2 1 1\nf 2 3 1\n", 2),
        ("s 5\nf 1 2 1\n", 2),
    ],
)
def test_check_takes_anyones_matching(run, answer, code):
    assert run("check net answer", net=MATCHING, answer=answer)[0] == code


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("a 4 5 9", "a 5 3 9", "line 7: tail 5 has no 'n' line"),
        ("a 4 5 9", "a 4 2 9", "line 7: head 2 is a row"),
        ("a 4 5 9", "a 4 5 nan", "line 7: cost 'nan' is not a number"),
        ("a 4 5 9", "a 4 5 0 1 9", "line 7: expected 3 fields"),
        ("n 4", "n 2", "line 3: node 2 is already a row"),
        ("a 2 1 4\n", "", "truncated"),
    ],
)
def test_a_bad_assignment_file_is_named(run, old, new, words):
    code, _, err = run("solve net", net=MATCHING.replace(old, new))
    assert code == 2 and words in err


@pytest.mark.parametrize("family", ["assign_geometric", "assign_sparse"])
def test_a_generated_assignment_reads_back(run, family):
    assert run(f"generate {family} --nodes 40 --seed 3 -o net")[0] == 0
    expected = sf.solve(getattr(sf.generate, family)(20, seed=3)).objective
    assert json.loads(run("solve net --json")[1])["objective"] == pytest.approx(expected, rel=1e-14)
    assert [run(f"generate {family} {flags}")[0] for flags in ("--nodes 7", "--arcs 9")] == [2, 2]
