"""Every sheet and column is used, harmless or refused, and the advice in a refusal works."""

import io
import json
import re

import optional
import pytest

import simdflow as sf

pd = optional.module("pandas")
nx = optional.module("networkx")


SOLVE, NODES = "solve a.csv --nodes n.csv --json", "node,supply|P,15|S,-15"
PRODUCTS = "product,node,supply|A,P,5|A,S,-5|B,P,4|B,S,-4"
PLANTS = "node,max_supply,demand,cost|P,20,,9|Q,20,,20|S,,10,"


@pytest.fixture
def command(run, tmp_path):
    """Takes CSV files as text, and workbooks as dicts of text, with | between lines."""

    def command(line, **files):
        for name, content in files.items():
            if isinstance(content, str):
                (tmp_path / f"{name}.csv").write_text(content.replace("|", "\n") + "\n")
                continue
            with pd.ExcelWriter(tmp_path / f"{name}.xlsx") as book:
                for sheet, text in content.items():
                    pd.read_csv(io.StringIO(text.replace("|", "\n"))).to_excel(book, sheet_name=sheet, index=False)
        return run(line)

    return command


def answer(result):
    code, out, error = result
    assert (code, error) == (0, "")
    return json.loads(out)


@pytest.mark.parametrize(
    ("arcs", "nodes", "objective"),
    [
        ("from,to,cost,Yield (%)|P,S,10,95", "node,max_supply,demand|P,200,|S,,95", 1000),
        ("from,to,cost,Efficiency %|P,S,10,0.95", "node,max_supply,demand|P,200,|S,,95", 1000),
        ("from,to,cost,Active|P,S,1,No|P,S,5,Yes", NODES, 75),
        ("from,to,cost,Capacity (t)|P,S,1,10|P,S,2,", "node,Supply (tonnes)|P,15|S,-15", 20),
        ("from,to,cost|P,Q,50|Q,P,50|P,S,1|Q,S,2", PLANTS.replace("cost", "production cost"), 100),
        ("from,to,product,cost|P,S,A,1|P,S,B,2", PRODUCTS, 13),
        ("from,to,product,cost,product capacity|P,S,A,1,2|P,S,B,2,3|P,S,,10,", PRODUCTS, 48),
        ("from,to,product,cost,shared capacity|P,S,A,1,6|P,S,B,2,6|P,S,,10,", PRODUCTS, 37),
    ],
)
def test_a_column_is_used(command, arcs, nodes, objective):
    assert answer(command(SOLVE, a=arcs, n=nodes))["objective"] == pytest.approx(objective)


@pytest.mark.parametrize(
    ("arcs", "nodes", "word"),
    [
        ("from,to,cost,Capacity (GW)|P,S,1,6", "node,Supply (MW),Demand (MW)|P,5000,|S,,5000", "GW"),
        ("from,to,Shift,cost,capacity|P,S,day,1,10|P,S,night,2,10", NODES, "Shift"),
        ("from,to,Scenario,cost,capacity|P,S,lo,1,10|P,S,hi,2,10", NODES, "Scenario"),
        ("from,to,cost,Bidirectional|P,S,1,yes", NODES, "Bidirectional"),
        ("from,to,cost,Active|P,S,1,perhaps", NODES, "perhaps"),
    ],
)
def test_a_column_is_refused(command, arcs, nodes, word):
    code, _, error = command(SOLVE, a=arcs, n=nodes)
    assert code == 2
    assert word in error


@pytest.mark.parametrize(
    ("arcs", "nodes", "objectives"),
    [
        ("from,to,cost|P,Q,50|Q,P,50|P,S,1|Q,S,2", PLANTS, [100, 10]),
        ("from,to,cost,yield|P,S,10,95", "node,max_supply,demand|P,200,|S,,95", [10]),
        ("from,to,cost,Most limit|P,S,1,10|P,S,2,10", NODES, [20, 15]),
        ("from,to,product,cost,capacity|P,S,A,1,6|P,S,B,2,6|P,S,,10,", PRODUCTS, [37, 13]),
    ],
)
def test_each_flag_that_a_refusal_advises_works(command, arcs, nodes, objectives):
    code, _, error = command(SOLVE, a=arcs.replace(" ", "_"), n=nodes)
    advice = [flag.rstrip(",;") for flag in re.findall(r"--columns (\S+)", error)]
    assert code == 2
    assert [answer(command(f"{SOLVE} --columns {flag}"))["objective"] for flag in advice] == pytest.approx(objectives)


def test_sheets_of_depots_and_plants(command):
    book = {"Arcs": "from,to,cost|P,D,1|D,S,1|P,S,5", "Nodes": "node,supply|P,10|S,-10", "Depots": "Depot,Capacity|D,4"}
    assert answer(command("solve w.xlsx --json", w=book))["objective"] == 4 * 2 + 6 * 5
    book = {"Lanes": "from,to,cost|P,S,3", "Plants": "Plant,Capacity,Cost|P,20,2", "Shops": "Customer,Demand|S,10"}
    assert answer(command("solve w.xlsx --json", w=book))["objective"] == 50


def test_a_sheet_that_nothing_uses(command):
    book = {"Arcs": "from,to,cost|P,S,1", "Nodes": NODES, "Rebates": "volume,rate|10,0.1|20,0.2"}
    assert "'Rebates'" in command("solve w.xlsx", w=book)[2]
    assert "Rebates" in answer(command("solve w.xlsx --json --columns ignore=Rebates"))["skipped"][0]


def test_the_summary_tells_who_went_without(command):
    nodes = "node,max_supply,demand,shortage cost|P,20,,|S,,10,50"
    assert answer(command(SOLVE, a="from,to,cost,capacity|P,S,1,6", n=nodes))["short"] == {"S": 4}
    assert "S (4)" in command("solve a.csv --nodes n.csv")[1]
    found = answer(command("assign c.csv --json", c="Pupil,Art,Maths|Ann,1,5|Bob,2,5|Cy,5,1|Di,9,9|Capacity,2,1"))
    assert (found["objective"], found["unplaced"]) == (4, {"Di": 1})


def test_an_attribute_of_a_graph_is_as_a_column():
    graph = nx.DiGraph([(0, 1, {"weight": 1, "rank": 4})])
    with pytest.warns(UserWarning, match="'rank'"):
        sf.read(graph)
    graph.edges[0, 1]["toll"] = 3
    with pytest.raises(sf.InputError, match="'toll'"):
        sf.read(graph)
