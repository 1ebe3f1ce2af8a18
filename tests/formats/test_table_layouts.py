"""Tables as people lay them out give the answer of the same arrays, and no column that matters is dropped."""

import io
import json

import numpy as np
import optional
import pytest
import scipy.io
import scipy.sparse as sp

import simdflow as sf

nx, pd = optional.module("networkx"), optional.module("pandas")


def answer(run, line, **files):
    return json.loads(run(f"{line} --json", **files)[1])


def routes(seed):
    """With gaps and zeros. The names are words, or numbers."""
    rng = np.random.default_rng(seed)
    cost = np.where((rng.random((4, 4)) < 0.7) | np.eye(4, dtype=bool), rng.integers(0, 20, (4, 4)), np.inf)
    names = [[f"{side}{k}" if seed % 2 else 4 * j + k + 1 for k in range(4)] for j, side in enumerate("PS")]
    cells = pd.DataFrame(cost, *names).stack().rename_axis(["from", "to"]).rename("cost")
    amounts = rng.integers(1, 9, 4)
    sides = (
        pd.Series(amounts, own, name=role).rename_axis("node")
        for own, role in zip(names, ("supply", "demand"), strict=True)
    )
    return cost, cells[cells < np.inf].sample(frac=1, random_state=seed), *sides


@pytest.mark.parametrize("seed", range(6))
def test_one_pair_or_route_a_line(seed, run):
    cost, cells, supply, demand = routes(seed)
    files = {"s_csv": supply.to_csv(), "d_csv": demand[::-1].to_csv()}
    shipped = sf.transport(supply.to_numpy(), demand.to_numpy(), cost).objective
    layouts = [cells.to_csv(), cells.reset_index().to_csv(), cells.rename_axis(["worker", "task"]).to_csv(sep=";")]
    for text in layouts + [cells.to_csv(header=False), cells.rename("minutes").rename_axis(["a", "b"]).to_csv()] * (
        seed % 2
    ):
        assert answer(run, "assign a.csv", a_csv=text)["objective"] == sf.assignment(cost).objective
        assert answer(run, "transport a.csv --rows s.csv --cols d.csv", **files)["objective"] == shipped
    assert answer(run, "solve a.csv --nodes s.csv --nodes d.csv", a_csv=cells.to_csv())["objective"] == shipped
    assert "in an earlier table" in answer(run, "solve a.csv --nodes s.csv --nodes s.csv")["reason"]


def test_a_list_may_hold_limits_and_an_unclear_one_is_asked_about(run):
    files = {
        "a_csv": "from,to,cost,capacity\nP,X,1,3\nP,Y,3,\nQ,X,4,\nQ,Y,2,\n",
        "s_csv": "P,5\nQ,7\n",
        "d_csv": "X,4\nY,8\n",
    }
    assert answer(run, "transport a.csv --rows s.csv --cols d.csv", **files)["objective"] == 3 + 6 + 4 + 12
    assert "'capacity' would change the answer" in answer(run, "assign a.csv")["reason"]
    assert "--names pairs" in answer(run, "assign b.csv", b_csv="1,1,9\n1,2,4\n2,1,3\n2,2,8\n")["reason"]
    assert [answer(run, f"assign b.csv --names {names}")["objective"] for names in ("pairs", "none")] == [7, 5]
    assert (
        "line 4: 'P' and 'X' have a line already"
        in answer(run, "assign c.csv", c_csv="a,b,cost\nP,X,1\nQ,Y,1\nP,X,2\n")["reason"]
    )


@pytest.mark.parametrize("titles", [("supply", "demand"), ("Plants", "Shops")])
def test_supplies_and_demands_in_sheets_of_their_own(titles, run, tmp_path):
    cost, cells, *sides = routes(1)
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for title, table in zip((*titles, "routes"), (*sides, cells.reset_index()), strict=True):
            table.to_excel(book, sheet_name=title)
    expected = sf.transport(*(side.to_numpy() for side in sides), cost).objective
    assert answer(run, "solve b.xlsx")["objective"] == expected
    assert titles[0] == "Plants" or answer(run, "transport b.xlsx")["objective"] == expected


def test_nodes_as_pandas_writes_them(run):
    cost, cells, supply, demand = routes(1)
    nodes = pd.concat([-supply, demand]).rename_axis(None).to_frame("demand").assign(x=1.5, y=2)[["x", "y", "demand"]]
    code, out, err = run("solve a.csv --nodes n.csv --json", a_csv=cells.reset_index().to_csv(), n_csv=nodes.to_csv())
    assert (code, err, json.loads(out)["objective"]) == (0, "", sf.transport(supply, demand, cost).objective)


@pytest.mark.parametrize("seed", range(4))
def test_matrix_market_files(seed, run):
    cost, file = routes(seed)[0], io.BytesIO()
    cost = np.minimum(cost, 99) if seed == 0 else np.minimum(cost, cost.T) if seed == 1 else cost
    stored = cost if seed == 0 else sp.coo_array((cost[cost < np.inf], np.nonzero(cost < np.inf)))
    scipy.io.mmwrite(file, stored, comment="made up, by a test")
    assert (
        answer(run, "assign m.mtx", m_mtx=file.getvalue().replace(b"\n", b"\r\n"))["objective"]
        == sf.assignment(cost).objective
    )
    assert "damaged" in answer(run, "assign m.mtx", m_mtx=file.getvalue().rsplit(b"\n", 3)[0])["reason"]


def test_gmns(run):
    links = "link_id,from_node_id,to_node_id,directed,length,capacity,lanes\n1,10,20,TRUE,3,1,2\n2,10,20,TRUE,8,9,1\n"
    nodes, line = (
        "node_id,name,x_coord,y_coord,supply\n10,A,0,0,3\n20,B,1,1,-3\n",
        "solve l.csv --nodes n.csv --columns cost=length",
    )
    assert answer(run, line, l_csv=links, n_csv=nodes)["objective"] == 2 * 3 + 8
    assert "'directed' would change" in answer(run, line, l_csv=links.replace("TRUE", "FALSE"))["reason"]


def test_tntp_ids_with_gaps_and_the_files_own_factors(run):
    links = "<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 1\n<END OF METADATA>\n5001 7300 10 3 2 0.5 1 0 7 1 ;\n"
    trips = "<NUMBER OF ZONES> 2\n<END OF METADATA>\nOrigin 5001\n7300 : 10;\n"
    for tags, expected in (("", 25), ("<TOLL FACTOR> 2\n<DISTANCE FACTOR> 0.5\n", 25 + 10 * (14 + 1.5))):
        found = answer(run, "solve n.tntp --trips t.tntp", n_tntp=tags + links, t_tntp=trips)
        assert found["objective"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "title", "cells"),
    [
        ("nodes", "Max pallets", [9, 50, 9]),
        ("nodes", "storageCost", [0, 2, 0]),
        ("nodes", "Season", ["May", "May", "June"]),
        ("arcs", "commodity", ["oil", "gas", "gas"]),
        ("arcs", "Max trucks", [1, 2, 3]),
        ("arcs", "fixed_cost", [0, 0, 7]),
    ],
)
def test_a_column_or_attribute_that_would_change_the_answer_is_refused_until_it_is_ignored(table, title, cells):
    arcs = pd.DataFrame({"from": list("PDP"), "to": list("DSS"), "cost": [1, 1, 5]})
    nodes = pd.DataFrame({"node": list("PDS"), "supply": [100, 0, -100]})
    {"arcs": arcs, "nodes": nodes}[table][title] = cells
    graph = nx.from_pandas_edgelist(arcs, "from", "to", True, nx.DiGraph)
    nx.set_node_attributes(graph, nodes.set_index("node").to_dict("index"))
    for source in ((arcs, nodes), (graph, None)):
        with pytest.raises(sf.InputError, match="would change the answer"):
            sf.read(*source)
        assert sf.solve(sf.read(*source, columns={"ignore": [title]})).objective == 200


def test_a_graph_with_lengths_but_no_costs_is_not_free():
    graph = nx.DiGraph([(7, 8, {"length": 12.5})])
    graph.add_nodes_from([(7, {"demand": -2}), (8, {"demand": 2})])
    with pytest.raises(sf.InputError, match="'length' could be the cost"):
        sf.read(graph)
    assert [sf.solve(sf.read(graph, columns={role: "length"})).objective for role in ("cost", "ignore")] == [25, 0]


def test_lines_of_totals_are_no_data(run):
    table = pd.DataFrame([[4, 1], [2, 7], [5, 5]], list("abc"), list("xy"))
    totalled = pd.concat([table, table.sum().to_frame("Total").T]).assign(Total=lambda frame: frame.sum(axis=1))
    assert answer(run, "assign a.csv --maximize", a_csv=totalled.to_csv())["objective"] == 12
    assert "not the sum of the others" in answer(run, "assign a.csv", a_csv=totalled.replace(13, 3).to_csv())["reason"]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (0, 2, 1)])
def test_the_cost_of_a_pair_may_stand_in_any_column(run, order):
    rows = [("worker", "job", "cost"), ("Ann", "saw", 3.5), ("Ann", "drill", 2), ("Bo", "saw", 1), ("Bo", "drill", 4)]
    text = "".join(",".join(str(row[k]) for k in order) + "\n" for row in rows)
    code, out, _ = run("assign pairs.csv --json", pairs_csv=text)
    assert code == 0 and json.loads(out)["objective"] == 3
