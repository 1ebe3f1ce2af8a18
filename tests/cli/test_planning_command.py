"""A supply chain by the command alone."""

import io
import re
from pathlib import Path

import optional
import pytest
from test_commodities_command import run  # noqa: F401

import simdflow as sf

pd = optional.module("pandas")
# ruff: noqa: F811

ARCS = "from,to,cost,carrier,flow\nP,D,1,=a,u\nQ,D,2,007,u\nD,X,1,b,u\nD,Y,1,b,u\nP,X,6,c,u\nQ,Y,4,c,u\n"
NODES = "node,supply,demand,capacity,fee,shortage cost,x,y\n"
NODES += "P,60,,,,,0,0\nQ,40,,,,,0,1\nD,,,70,0.5,,1,0\nX,,60,,,,2,0\nY,,50,,,7,2,1\n"
SOLVE = "solve a.csv --nodes n.csv"


def test_a_workbook_holds_the_input_the_paths_and_the_ranges(run):
    optional.require("matplotlib", "openpyxl")
    assert run(f"{SOLVE} -o f.xlsx --paths --ranges r.csv --plot f.png", a_csv=ARCS, n_csv=NODES)["objective"] == 375
    book = pd.read_excel("f.xlsx", None, dtype={"carrier": str})
    arcs = book["arcs"]
    assert list(book) == ["arcs", "nodes", "paths", "ranges"] and book["paths"].amount.sum() == 100
    assert arcs.carrier.tolist()[:2] == ["=a", "007"] and set(arcs["flow (input)"]) == {"u"}
    assert arcs.total_cost.sum() == 270 and arcs.reduced_cost.tolist() == [0, 0, 0, 0, 3, 0]
    assert pd.read_csv("r.csv").lowest_cost[4] == 3


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "npz"])
def test_our_own_output_is_checked_and_starts_a_solve(run, ending):
    optional.require(*{"xlsx": ["openpyxl"], "parquet": ["pyarrow"]}.get(ending, []))
    run(f"{SOLVE} --{'save' if ending == 'npz' else 'output'} f.{ending}", a_csv=ARCS, n_csv=NODES)
    assert run(f"check a.csv f.{ending} --nodes n.csv")["objective"] == 375
    assert run(f"check a.csv f.{ending} --nodes n.csv", a_csv=ARCS.replace("P,X,6", "P,X,1"))["status"] == "rejected"
    assert run(f"{SOLVE} --start f.{ending}")["objective"] == 60 + 40 * 3.5 + 70


def test_a_table_as_a_start_saves_work_in_any_order(run):
    problem = sf.generate.netgen(2000)
    arcs = pd.DataFrame({"from": problem.tail, "to": problem.head, "cost": problem.cost, "cap": problem.upper})
    nodes = pd.DataFrame({"node": range(2000), "supply": problem.supply})
    cold = run(f"{SOLVE} -o f.csv", a_csv=arcs.to_csv(index=False), n_csv=nodes.to_csv(index=False))
    warm = run(f"{SOLVE} --start f.csv", a_csv=arcs[::-1].to_csv(index=False), n_csv=nodes[::-1].to_csv(index=False))
    assert warm["objective"] == cold["objective"] and warm["iterations"] < cold["iterations"] / 5


def test_repair_at_most_and_max_flow(run):
    arcs, nodes = "from,to,cost,capacity\nP,D,1,9\nD,X,1,4\nP,X,5,2\n", "node,supply\nP,8\nX,-8\n"
    found = run(f"{SOLVE} --repair r.csv", a_csv=arcs, n_csv=nodes)
    assert (
        "2 cannot be delivered in all; the limits that bind are on D -> X, P -> X; demand goes short at X (2)"
        in found["reason"]
    )
    assert pd.read_csv("r.csv").amount.sum() == 2
    assert run(f"{SOLVE} --at-most supply", n_csv=nodes.replace("-8", "-5"))["objective"] == 13
    assert run(f"{SOLVE} --at-most demand", n_csv=nodes.replace("P,8", "P,3"))["objective"] == 6
    assert run("solve a.csv --source P --sink X -o f.csv --paths p.csv")["objective"] == 6
    assert run("check a.csv f.csv --source P --sink X")["ok"] and pd.read_csv("f.csv").slack.tolist() == [5, 0, 0]


def test_totals_that_differ(run):
    line, files = (
        "balance t.csv --rows r.csv --cols c.csv",
        {"t_csv": ",x,y\na,4,1\nb,2,3\n", "r_csv": "a,7\nb,8\n", "c_csv": "x,18\ny,12\n"},
    )
    assert "--scale-to" in run(line, **files)["reason"]
    for side, total in (("rows", 15), ("columns", 30)):
        run(f"{line} --scale-to {side} -o new.csv")
        assert pd.read_csv("new.csv", index_col=0).to_numpy().sum() == pytest.approx(total)


def test_units_totals_remarks_and_words_for_no_limit(run):
    arcs = "from,to,cost,capacity\n,,EUR/t,t\nP,X,2,30\nP,X,5,Unlimited\nTotal,,7,30\n"
    assert run(SOLVE, a_csv=arcs, n_csv="node,supply\n,t\nP,40\nX,-40\nTotal,0\n")["objective"] == 110
    assert run(SOLVE, a_csv="from,to,cost\nP,Total,2\n", n_csv="node,supply\nP,4\nTotal,-4\n")["objective"] == 8
    assert run("assign c.csv", c_csv="name,x,y,Remarks\n,h,h,\na,1,2,new\nb,3,9,\n")["objective"] == 5


@pytest.mark.parametrize(
    ("flags", "files", "words"),
    [
        (
            "",
            {"n_csv": NODES.replace("P,60,,", "P,60,,50")},
            "line 2: column 'capacity' is for what arrives by arcs, and none enters 'P'",
        ),
        ("", {"a_csv": "from,to,cost" + ",c" * 50_000 + "\n" + "a,b,1\n" * 9000}, "too ragged"),
        ("--paths", {}, "give it a file of its own"),
        ("--source P", {}, "needs both"),
        ("--start n.csv", {}, "a start is a saved solution"),
        ("--start b.npz", {"b_npz": "PK"}, "damaged"),
        ("--save s.csv", {}, "the ending .npz"),
    ],
)
def test_errors(run, flags, files, words):
    assert words in run(f"{SOLVE} {flags}", **{"a_csv": ARCS, "n_csv": NODES} | files)["reason"]


def test_the_guide_runs_as_it_says(run):
    page = (Path(__file__).parents[2] / "docs" / "planning.md").read_text()
    arcs, nodes = (pd.read_csv(io.StringIO(text)) for text in re.findall(r"```csv\n(.*?)```", page, re.DOTALL))
    found = []
    for line, limit in zip(re.findall(r"^simdflow (.*)", page, re.MULTILINE), (70, 80, 40, 40), strict=True):
        with pd.ExcelWriter("chain.xlsx") as book:
            arcs.to_excel(book, sheet_name="Arcs", index=False)
            nodes.replace({"capacity": {70: limit}}).to_excel(book, sheet_name="Nodes", index=False)
        found.append(run(line))
    assert [one["objective"] or one["status"] for one in found] == [375, 340, "infeasible", "rejected"]
    assert (
        "10 cannot be delivered in all; the limits that bind are at Depot, and on Leeds -> Bath" in found[2]["reason"]
    )
    plan = pd.read_excel("plan.xlsx", None)
    assert plan["arcs"].reduced_cost[4] == 2 and plan["nodes"].supply[4] == -40
