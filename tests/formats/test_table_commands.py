"""The commands on tables: matrices with and without names, and the answers that they write."""

import csv
import io
import json
import os
import sys

import numpy as np
import optional
import pytest
from test_reading_tables import ARCS, NODES, OPTIMUM, damaged, workbook

import simdflow as sf
from simdflow.formats import cells, matrices, sources
from simdflow.formats.reading import Reading

openpyxl = optional.module("openpyxl")
pd = optional.module("pandas")

NAMED = ",x,y,z\nAnn,4,1,3.5\n007,2,0,5\nNA,3,2,2\n"
PLAIN = "4,1,3.5\n2,0,5\n3,2,2\n"
TABLE = "Plant,Köln,Paris,Rome,Supply\nA,4,6.5,8,1200\nB,5,3,,1800\nDemand,1500,500,1000,3000\n"


def answer(run, line, **files):
    code, out, err = run(f"{line} -o -", **files)
    assert code == 0, err
    return list(csv.reader(io.StringIO(out)))


def objective(run, line, **files):
    return json.loads(run(f"{line} --json", **files)[1])["objective"]


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        (NAMED, "Ann 007 NA", "y x z"),
        ("Worker" + NAMED, "Ann 007 NA", "y x z"),
        ("Costs, March\n\n" + NAMED.replace(",", ";").replace(".", ","), "Ann 007 NA", "y x z"),
        (",who,x,y,z\n0,Ann,4,1,3.5\n1,007,2,0,5\n2,NA,3,2,2\n", "Ann 007 NA", "y x z"),
        (NAMED.partition("\n")[2], "Ann 007 NA", "2 1 3"),
        ("x,y,z\n" + PLAIN, "1 2 3", "y x z"),
        (PLAIN, "1 2 3", "2 1 3"),
        ("x,y,who,z\n4,1,Ann,3.5\n2,0,007,5\n3,2,NA,2\n", "Ann 007 NA", "y x z"),
        ("Costs,,,\n" + PLAIN.replace("\n", ",\n\n").replace("3.5", ""), "1 2 3", "2 1 3"),
        (PLAIN.replace(",", ";").replace(".", ","), "1 2 3", "2 1 3"),
        (",0,1,2\n0,4,1,3.5\n1,2,0,5\n2,3,2,2\n", "0 1 2", "1 0 2"),
        (pd.read_csv(io.StringIO(NAMED), index_col=0, keep_default_na=False).to_parquet(), "Ann 007 NA", "y x z"),
        (
            workbook(a=[[], [None, None, "x", "y", "z"], [None, 5, 4, 1, 3], [None, 9, 2, 0, 5], [None, 7, 3, 2, 2]]),
            "5 9 7",
            "y x z",
        ),
    ],
    ids=range(13),
)
def test_a_matrix_with_or_without_names(run, text, rows, columns):
    _, *pairs = answer(run, "assign cost", cost=text)
    assert [[pair[k] for pair in pairs] for k in (0, 1)] == [rows.split(), columns.split()]


@pytest.mark.parametrize(
    ("text", "flag", "value"),
    [
        ("id,x,y\n10,4,1\n20,2,9\n", "both", 3),
        ("0,1\n4,1\n2,9\n5,5\n", "columns", 3),
        ("who,101,205\nAnn,4,1\nBob,2,9\n", "both", 3),
        (",5,8\n4,1,7\n2,9,3\n", "none", 11),
    ],
)
def test_names_that_may_be_numbers_are_never_guessed(run, text, flag, value):
    code, _, err = run("assign cost", cost=text)
    assert code == 2 and "--names" in err and objective(run, f"assign cost --names {flag}") == value


@pytest.mark.parametrize("old", ["4", "1", "3,2,2", "0"])
def test_a_slip_of_the_hand_is_no_name(run, old):
    assert run("assign cost", cost=(PLAIN * 2).replace(old, "O" + old[1:], 1))[0] == 2


def test_scores_and_single_rows(run):
    assert objective(run, "assign cost --maximize", cost=NAMED) == 11
    pairs = answer(run, "assign cost --unmatched-cost 1.25")
    assert [pair[:2] for pair in pairs[1:]] == [["Ann", ""], ["007", "y"], ["NA", ""]]


def test_transport(run):
    routes = answer(run, "transport table", table=TABLE)
    flows = {(row, column): float(flow) for row, column, flow, *_ in routes[1:]}
    assert flows == {("A", "Köln"): 200, ("A", "Rome"): 1000, ("B", "Köln"): 1300, ("B", "Paris"): 500}
    assert float(routes[1][3]) + float(routes[1][4]) == 4
    code, out, _ = run("transport table -o plan.csv", table=TABLE.replace("1800", "1900"))
    assert code == 3 and "--at-most supply" in out and not os.path.exists("plan.csv")
    assert objective(run, "transport table --at-most supply") == 16_800
    files = {"costs": ",x,y\nA,1,2\nB,4,3\n", "r": "B,2\nA,3\n", "c": ",store,demand\n0,y,4\n1,x,1\n"}
    assert objective(run, "transport costs --rows r --cols c", **files) == 11
    assert "only c has 'w'; only costs has 'x'" in run("transport costs --cols c", c="y,4\nw,1\n")[2]
    assert "no column named Supply" in run("transport costs")[2]


@pytest.mark.parametrize(
    "rows", ["4\n6\n", "Total\n4\n6\n", "4,6\n", "B,A\n6,4\n", "name;sum\nB;6,0\nA;4\n", ",0\n0,4\n1,6\n"]
)
def test_balance(run, rows):
    header, *cells = answer(
        run, "balance t --rows r --cols c --backend numpy", t=",x,y\nA,1,1\nB,2,2\n", r=rows, c="5\n5"
    )
    assert header == ["", "x", "y"] and [row[0] for row in cells] == ["A", "B"]
    assert np.array([row[1:] for row in cells], float) == pytest.approx(np.array([[2, 2], [3, 3]]))


@pytest.mark.filterwarnings("ignore:.*are not used")
@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "xlsx", "parquet"])
def test_answers_come_back_under_the_users_names(run, suffix):
    files = {name: text.replace("1e3", "=SUM(A1)") for name, text in (("arcs", ARCS), ("nodes", NODES))}
    assert objective(run, f"solve arcs --nodes nodes -o flow.{suffix} --prices p.{suffix}", **files) == OPTIMUM
    text = {"dtype": {"tail": str, "head": str, "node": str}, "keep_default_na": False}
    load = {
        "parquet": pd.read_parquet,
        "xlsx": lambda path: pd.read_excel(path, **text),
        "tsv": lambda path: pd.read_table(path, **text),
    }.get(suffix, lambda path: pd.read_csv(path, **text))
    flow, prices = load(f"flow.{suffix}"), load(f"p.{suffix}").set_index("node").price
    formula = "=SUM(A1)" if suffix in ("xlsx", "parquet") else "'=SUM(A1)"
    assert flow["tail"].tolist() == ["Köln", "Köln", "007", formula] and flow.flow.tolist() == [1200, 200, 1300, 100]
    assert prices["Köln"] - prices["NA"] == 7 == flow.tail_price[1] - flow.head_price[1]
    assert "=SUM(A1)" in sf.read("arcs", f"p.{suffix}").labels[:3]
    if suffix == "xlsx":
        book = openpyxl.load_workbook("flow.xlsx")
        assert book.sheetnames == ["arcs", "nodes"] and book["arcs"]["A5"].data_type == "s"


def test_a_formula_is_text_in_a_header_too(run):
    table = answer(run, "balance t --rows r --cols c --backend numpy", t=",@x,-2+3\n+A,1,1\n", r="4\n", c="1\n3\n")
    assert table[0] == ["", "'@x", "'-2+3"] and table[1][0] == "'+A"


def test_nothing_is_written_unless_all_is(run, tmp_path):
    files = {"arcs": ARCS.replace("007", "a\x01"), "nodes": NODES, "flow_csv": "kept"}
    code, _, err = run("solve arcs --nodes nodes -o flow.csv --prices p.xlsx", **files)
    assert code == 2 and "Excel cannot hold" in err and (tmp_path / "flow.csv").read_text() == "kept"
    assert run("solve arcs --nodes nodes -o flow.sol")[0] == 2
    assert sorted(os.listdir()) == ["arcs", "flow.csv", "nodes"]


def test_the_summary_is_short_and_plain(run):
    arcs = "u,v,cost\n" + "".join(f"n{k}\x1b,n{k + 1}\x1b,1\n" for k in range(50))
    code, out, err = run("solve arcs --nodes nodes", arcs=arcs, nodes="node,supply\nn0\x1b,1\nn50\x1b,-1\n")
    assert (code, err) == (0, "") and out.count("\n") < 20 and "and 42 more" in out and "\x1b" not in out
    assert "--nodes" in run("solve arcs")[2]


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [
        ("-o f.xlsx", "openpyxl", "tables"),
        ("-o f.parquet", "pyarrow", "tables"),
        ("--plot f.png", "matplotlib", "plot"),
    ],
)
def test_a_missing_extra_names_its_line(run, monkeypatch, line, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    code, _, err = run(f"solve arcs --nodes nodes {line}", arcs=ARCS, nodes=NODES)
    assert code == 2 and f"pip install 'simdflow[{extra}]'" in err


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damage_gives_a_matrix_or_an_input_error(everything):
    rng, outcomes, texts = (
        np.random.default_rng(1),
        set(),
        [NAMED, PLAIN, TABLE, "name,sum\nB,6\nA,4\n", "4\n6\n", "4,6"],
    )
    for turn in range(12_000 if everything else 1200):
        try:
            sheet = sources.sheets_of(*sources.sniffed(io.BytesIO(damaged(texts[turn % 6], rng))))[0]
            if turn % 6 > 2:
                found = matrices.vector_of(sheet, None)
            elif listed := cells.as_list(sheet, turn % 5 == 0, {}):
                found = cells.matrices_of(*listed, Reading(), ())[0]
            else:
                names = [None, None, None, *matrices.NAMES][turn % 7]
                found = matrices.without_margins(
                    matrices.matrix_of(sheet, names, None), matrices.DEMANDS, matrices.SUPPLIES
                )[0]
            sizes = zip(found.labels, found.values.shape, strict=True)
            outcomes.add(all(labels is None or len(labels) == size for labels, size in sizes))
        except sf.InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_frames_align_by_label_and_come_back_labelled():
    cost = pd.DataFrame([[1, 2], [4, 3]], ["A", "B"], ["x", "y"])
    solution = sf.transport(pd.Series({"B": 2, "A": 3}), pd.Series({"y": 4, "x": 1}), cost)
    assert solution.to_frame("plan").to_dict("index") == {"A": {"x": 1, "y": 2}, "B": {"x": 0, "y": 2}}
    assert solution.to_frame("nodes").set_index("name").total.to_dict() == {"A": 3, "B": 2, "x": 1, "y": 4}
    assert sf.assignment(cost).to_frame()[["row", "column", "cost"]].to_numpy().tolist() == [
        ["A", "x", 1],
        ["B", "y", 3],
    ]
    assert sf.max_flow([0], [1], 5, 0, 1).to_frame().flow.tolist() == [5]
    with pytest.raises(sf.InputError, match="label 'C' is in only one"):
        sf.transport(pd.Series({"C": 2, "A": 3}), [1, 4], cost)
    assert sf.assignment(np.ones((2, 2, 2))).to_frame().member.tolist() == [0, 0, 1, 1]
