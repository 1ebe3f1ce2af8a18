"""Cities and products from files."""

import io
import json

import numpy as np
import optional
import pytest

import simdflow as sf
from simdflow.cli import main

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<TOLL FACTOR> 1
<END OF METADATA>
1 2 10 5 1 1 1 0 0 1 ;
1 3 10 0 1 0 0 0 1 1 ;
3 2 10 0 0 0.15 4 0 0 1 ;
2 1 10 0 3 0 4 0 0 1 ;
"""
TRIPS = "<END OF METADATA>\nOrigin 1\n 1 : 5; 2 : 30.0;\nOrigin 2\n1:2;\n"
LINKS = "From,To,Free flow time,Capacity,alpha,beta\nA,B,1,10,1,1\nA,X,2,,,\nX,B,0,10,,\n=B,B,0,1,,\nB,A,3,10,0,\n"
ARCS = "from,to,cost,capacity\nP,S,5,\nP,D,1,4\nD,S,1,\n"
NODES = "Product,Site,Supply,Demand\nale,P,3,\nale,S,,3\ngin,P,2,\ngin,S,,2\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, **files):
        for name, text in files.items():
            (tmp_path / ".".join(name.rsplit("_", 1))).write_text(text)
        main([*line.split(), "--json"])
        return json.loads(capsys.readouterr().out)

    return run


def test_a_whole_city_with_its_links_skims_and_picture(run, tmp_path):
    """The direct road takes 1 + x/10 and the detour 2 with its toll, so ten trips go direct."""
    optional.require("matplotlib")
    nodes = "Node X Y ;\n1 0 0 ;\n2 2 0 ;\n3 1 1 ;\n"
    line = "solve c_net.tntp -o links.csv --skims skims.csv --plot c.png --prices times.csv"
    assert run(line, c_net_tntp=NET, c_trips_tntp=TRIPS, c_node_tntp=nodes)["objective"] == pytest.approx(55 + 6)
    links, skims = (np.genfromtxt(tmp_path / name, delimiter=",")[1:] for name in ("links.csv", "skims.csv"))
    assert links == pytest.approx(np.array([[1, 2, 10, 2], [1, 3, 20, 2], [3, 2, 20, 0], [2, 1, 2, 3]]))
    assert skims == pytest.approx(np.array([[1, 0, 2], [2, 3, 0]])) and (tmp_path / "c.png").stat().st_size > 5000
    assert run("solve c_net.tntp --toll-factor 0")["objective"] == pytest.approx(30 + 6)
    assert run("solve c_net.tntp --distance-factor 1")["objective"] == pytest.approx(60 + 6)
    assert (
        "node '3' has no x and y"
        in run("solve c_net.tntp --plot c.png --coordinates xy.csv", xy_csv="id,x,y\n1,0,0\n2,1,1\n")["reason"]
    )


@pytest.mark.parametrize("trips", ["Origin,Destination,Trips\nA,B,30\nB,A,2\n", ",B,A\nA,30,\nB,,2\n"])
def test_links_and_trips_from_tables(run, tmp_path, trips):
    assert run("solve l.csv --trips t.csv -o f.csv", l_csv=LINKS, t_csv=trips)["objective"] == pytest.approx(55 + 6)
    assert "\n'=B,B,0.0,0.0\n" in (tmp_path / "f.csv").read_text()


def test_workbooks_and_frames(run, tmp_path):
    pd = pytest.importorskip("pandas")
    run("solve l.csv --trips t.csv -o f.xlsx", l_csv=LINKS, t_csv="o,d,trips\nA,B,30\nB,A,2\n", a_csv=ARCS, n_csv=NODES)
    assert pd.read_excel(tmp_path / "f.xlsx", "skims", index_col=0).loc["A", "B"] == pytest.approx(2)
    for first, second, title, objective in (("l", "t", "Trips", 61), ("a", "n", "Nodes", 13)):
        frames = [pd.read_csv(f"{name}.csv").replace("=B", "C") for name in (first, second)]
        with pd.ExcelWriter("book.xlsx") as book:
            for frame, name in zip(frames, ("Links", title), strict=True):
                frame.to_excel(book, sheet_name=name, index=False)
        assert run("solve book.xlsx")["objective"] == pytest.approx(objective)
        assert sf.solve(sf.read(*frames)).objective == pytest.approx(objective)


def test_products_from_a_column(run, tmp_path, capsys):
    optional.require("matplotlib")
    assert run("solve a.csv --nodes n.csv -o f.csv --plot f.png", a_csv=ARCS, n_csv=NODES)[
        "objective"
    ] == pytest.approx(13)
    titles, _, line, *_ = (tmp_path / "f.csv").read_text().splitlines()
    assert titles == "commodity,tail,head,flow,arc_total,arc_price" and line.startswith("ale,P,D,")
    assert list(map(float, line.split(",")[4:])) == pytest.approx([4, 3], abs=1e-5)
    assert main(["solve", "a.csv", "--nodes", "n.csv"]) == 0 and "gin        P     D" in capsys.readouterr().out
    assert type(sf.read("a.csv", io.StringIO("product,site,supply\nale,P,3\nale,S,-3\n"))) is sf.MinCostFlow


def test_a_column_of_items_may_name_the_nodes(run):
    assert run("solve a.csv --nodes n.csv", a_csv=ARCS, n_csv="item,supply,demand\nP,3,\nS,,3\n")["objective"] == 6


@pytest.mark.parametrize(
    ("arcs", "other", "words"),
    [
        (LINKS, "o,d,trips\nA,=B,3\n", "no route, from A to =B"),
        (LINKS, "o,d,trips\nA,Q,3\n", "touches the zone 'Q'"),
        (LINKS, "o,d,trips\nA,B,3\nA,B,1\n", "line 3: 'A' and 'B' have a line already"),
        (LINKS, "o,d,trips\nA,B,-3\n", "t.csv: trips: -3 is negative (from A to B)"),
        (LINKS.replace("1,10", "1,0"), "o,d,trips\nA,B,3\n", "line 2: capacity: it is 0"),
        (ARCS, NODES + "gin,S,,1\n", "line 6: column 'Demand' has a line already"),
        (ARCS.replace("5,", "5,0"), NODES, "P -> D are too narrow for commodities ale, gin"),
        (ARCS.replace("capacity", "lower"), NODES, "'lower' cannot be used with several commodities"),
    ],
)
def test_errors_name_their_place(run, arcs, other, words):
    assert words in run("solve l.csv --nodes t.csv", l_csv=arcs, t_csv=other)["reason"]
