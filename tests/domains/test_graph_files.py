import gzip
import re

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxgmrf.domains.graph import Graph
from jaxgmrf.domains.graph_files.read import read_graph

# A triangle with a tail, and an island at the third of five nodes.
EDGES = [[0, 1], [0, 3], [1, 3], [3, 4]]
INLA = "5\n1 2 2 4\n2 2 1 4\n3 0\n4 3 1 2 5\n5 1 4\n"
GAL = "5\n1 2\n2 4\n2 2\n1 4\n3 0\n\n4 3\n1 2 5\n5 1\n4\n"
BUGS = "list(num = c(2, 2, 0, 3, 1),\nadj = c(2, 4, 1, 4,\n1, 2, 5, 4),\nsumNumNeigh = 8)\n"
MTX = "%%MatrixMarket matrix coordinate pattern symmetric\n% note\n5 5 4\n2 1\n4 1\n4 2\n5 4\n"
CSV = "node1,node2\n1,2\n1,4\n2,4\n3,3\n4,5\n"
FILES = {"a.graph": INLA, "a.gal": GAL, "a.txt": BUGS, "a.mtx": MTX, "a.csv": CSV}
EXPECTED = Graph.from_edges([(1, 2), (1, 4), (2, 4), (4, 5)], ids=range(1, 6))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="a", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(path, **options)

    return write_and_read


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(read, name):
    text = FILES[name]
    for content in (
        text,
        *(text.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(text.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", " \t\n")),
        *(text.replace(" ", space) for space in ("\t", "   ", "\xa0")),
        text.replace(",", ";"),
        text.rstrip(),
        text + "\x1a",
        "\n# Zürich\n".encode("cp1252") + text.encode(),
        gzip.compress(text.encode("utf-16")),
    ):
        for graph in (read(content, name), read(content)):
            assert graph.edges.tolist() == EDGES and graph == EXPECTED


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.graph", INLA.replace("\n", " ")),
        ("a.graph", INLA.replace(" ", "\n")),
        ("a", INLA.replace("1 2 5", "1\n  2 5")),
        ("a.csv", INLA.replace(" ", ";").replace("\n", ";;\n")),
        ("a", "5\n4 3 5 2 1\n5 1 4\n3 0\n2 2 1 4\n1 3 2 4 4e+00\n"),
        ("a", GAL.replace("\n\n", "\n")),
        ("a", "0 5 my map KEY" + GAL[1:]),
        ("a", "adj <- c(2L, 4L, 1L, 4L, 1:2, 5L, 4L) # adj = ?\nnum <- as.integer(c(2,2,0,3,1))"),
        ("a", BUGS.replace("list(", "list(N = 5, num.t = c(1, 1), O = c(NA, 3),")),
        ("a", BUGS.replace("sumN", "weights = c(.5, .5, .5, .5, .3333, .3333, .3333, 1), sumN")),
        ("a", MTX.replace("5 5 4", "5 5 6").replace("2 1", "1 2") + "3 3\n3 3\n"),
        ("a", CSV.replace(",", "\t")),
        ("a", CSV.replace(",", "  ")),
        ("a", CSV.partition("\n")[2]),
        ("a", re.sub(r"\b(\d)", r"\1.000000000e+00", CSV)),
        ("a", "sep=;\nMy map;\n;\n" + CSV.replace(",", ";")),
        ("a", "Neighbours\n" + CSV.partition("\n")[2]),
        ("a", CSV + CSV),
        ("a", CSV + "2,1\n4,1\n4,2\n5,4\n"),
        ("a", '"","V1","V2"\n"1",1,2\n"2",1,4\n"3",2,4\n"4",3,3\n"5",4,5\n'),
        ("a", '"V1" "V2"\n"1" 1 2\n"2" 1 4\n"3" 2 4\n"4" 3 3\n"5" 4 5\n'),
        ("a", "note,weight,to,from\nx,1,1,2\n,1,1,4\n,1,2,4\n,0,3,1\n,1,4,5\n"),
    ],
)
def test_other_layouts(read, name, text):
    assert read(text, name) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        INLA.replace("\n", " "),
        INLA.replace("\n", " ") + "# comment",
        INLA.replace("\n", " ", 1),
        "5 1 2 2 4\n2 2 1 4 3\n0 4 3 1 2\n5 5 1 4\n",
        *(INLA.replace("\n", end + "\n") for end in (" #comment 7", "# comment", " ## 1", " #2")),
        GAL.replace("\n", "\t#note\n"),
        MTX.replace("4 1", "4 1 % note"),
        CSV.replace("1,4", "1,4 # 2,5").replace("4,5", "4,5#note"),
    ],
    ids=lambda text: text[:20],
)
def test_records_that_run_on_and_trailing_comments(read, text):
    assert read(text, "a.dat") == EXPECTED


def test_names_may_hold_a_hash(read):
    assert read("from,to\nWard #1,Ward # 2\nWard,Ward #1\n").size == 3
    assert read("from,to,colour,weight\n1,2,#f00,3\n").adjacency[0, 1] == 3
    assert read("2\nA#1 1\n7#2\n7#2 1\nA#1\n").ids.tolist() == ["A#1", "7#2"]
    with pytest.raises(ValueError, match=r"line 3.*one region or two"):
        read("from,to\nBern,Uri # lake\nUri,Zug\n")
    with pytest.raises(ValueError, match="'#N/A' is not a node"):
        read(INLA.replace("5 1 4", "5 1 #N/A"))


@pytest.mark.parametrize("kind", ["<i4", ">i4"])
def test_binary_inla(read, kind):
    raw = np.array([-1, *map(int, INLA.split())], kind).tobytes()
    assert (
        read(raw)
        == read(gzip.compress(raw, mtime=0), "a.gz")
        == read(raw, format="inla")
        == EXPECTED
    )
    for end in range(4, len(raw)):
        with pytest.raises(ValueError, match=r"truncated|saved in full"):
            read(raw[:end])
    with pytest.raises(ValueError, match="binary INLA"):
        read(raw, format="mtx")


def test_unsigned_integers(read):
    text = "%%MatrixMarket matrix coordinate unsigned-integer symmetric\n2 2 1\n2 1 3\n"
    assert_array_equal(read(text).adjacency.toarray(), [[0, 3], [3, 0]])


def test_descending_ranges(read):
    assert read("list(num = c(1L, 1L), adj = 2:1)").edges.tolist() == [[0, 1]]
    assert read(BUGS.replace("1, 2, 5, 4", "5, 2L:1L, 4:4")) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MTX.replace("5 5 4", "5 5 5") + "2 1\n", r"line 8.*\(2, 1\).*line 4.*SciPy adds"),
        (MTX.replace("5 5 4", "5 5 5") + "1 2\n", "line 8.*line 4.*other triangle.*SciPy adds"),
        (
            MTX.replace("symmetric", "general").replace("5 5 4", "5 5 9")
            + "1 2\n1 4\n2 4\n4 5\n1 4\n",
            "line 12.*line 9.*SciPy adds",
        ),
        ("list(num=c(2,2,0,3,2), adj=c(2,4,1,4,1,2,5,4,4))", r"\(5, 4\).*WinBUGS adds"),
    ],
    ids=["repeat", "both triangles", "general", "winbugs"],
)
def test_repeats_that_other_programs_add_up_warn(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert read(text) == EXPECTED


def test_numbering_from_zero_shows_only_in_the_ids(read):
    for text in ("5\n0 2 1 3\n1 2 0 3\n2 0\n3 3 0 1 4\n4 1 3\n", "0,1\n0,3\n1,3\n2,2\n3,4\n"):
        assert read(text) == Graph.from_edges(EDGES)


def test_region_ids_and_their_order(read):
    gal = "0 3 map FIPS\n12005 1\n01001\n01003 0\n\n01001 1\n12005\n"
    assert read(gal).ids.tolist() == ["12005", "01003", "01001"]
    assert read(gal).edges.tolist() == [[0, 2]]
    assert read(gal, ids=[1001, 12005, 1003]).edges.tolist() == [[0, 1]]
    assert read("0 2 map ID\n2 1\n1\n1 1\n2\n").ids.tolist() == [2, 1]
    assert read("a,b\n12005,01001\n").ids.tolist() == ["01001", "12005"]
    assert read("a,b\n36005000200,900\n").ids.tolist() == [900, 36005000200]
    assert read("from,to\nx,1E2\n1E2,100E0\n", ids=["x", "1E2", "100E0"]).size == 3


def test_ids_add_islands_to_an_edge_list(read):
    assert read(CSV.replace("3,3\n", ""), ids=range(1, 6)) == EXPECTED
    assert read("NA,ZA\n", ids=["ZA", "MG", "NA"]).edges.tolist() == [[0, 2]]


def test_names(read):
    text = 'from;to\n"Bern, Stadt" ;Zürich\nZu\u0308rich;St Gallen\n'
    expected = Graph.from_edges([("Bern, Stadt", "Zürich"), ("St Gallen", "Zürich")])
    assert read(text) == read(text.partition("\n")[2]) == expected
    assert read("from,to\nZürich,Uri\n".encode("cp1252"), encoding="cp1252").ids[1] == "Zürich"
    assert [read("p,q\nr,s\n", header=header).size for header in (True, False)] == [2, 4]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("i;j;weight\n1;2;0,5\n2;3;2\n", {}),
        ("1 2 0.5\n3 2 2\n", {}),
        ("km,b,a,border\n7,1,2,0.5\n9,2,3,2\n", {"columns": ("a", "b", "border")}),
        ("list(num=c(1,2,1), adj=c(2,1,3,2), weights=c(0.5,0.5,2,2))", {}),
        ("%%MatrixMarket matrix array real symmetric\n3 3\n0\n.5\n0\n0\n2\n0\n", {}),
        ("%%MatrixMarket matrix array real general\n3 3\n0\n.5\n0\n.5\n0\n2\n0\n2\n0\n", {}),
        ("%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 .5\n2 3 2", {"symmetrize": 1}),
    ],
)
def test_weights(read, text, options):
    assert_array_equal(
        read(text, **options).adjacency.toarray(), [[0, 0.5, 0], [0.5, 0, 2], [0, 2, 0]]
    )


@pytest.mark.parametrize("name", ["a.graph", "a.gal", "a.txt", "a.mtx"])
def test_a_file_cut_anywhere_is_refused(read, name):
    for end in range(len(FILES[name].rstrip())):
        with pytest.raises(ValueError, match=r"line \d"):
            read(FILES[name][:end], name)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (INLA.replace("5 1 4", "5 0"), {}, "line 5.*4 has the neighbour 5.*symmetrize"),
        (INLA.replace("2 2 1 4", "2 1 1 4"), {}, "line 3.*Node 2 claims 1"),
        (INLA.replace("2 2 1 4", "2 3 1 4"), {}, "line 3.*Node 2 claims 3"),
        (INLA.replace("5 1 4", "5 1 9"), {}, "line 6.*'9' is not a node"),
        (INLA.replace("3 0", "2 0"), {}, "line 4.*already on line 3"),
        (INLA.replace("3 0", "7 0"), {"format": "inla"}, "line 4.*not one of 1 to 5"),
        (INLA + "6 0\n", {}, "line 7.*goes on after"),
        ("999999999999" + INLA[1:], {}, "header on line 1 claims 999,999,999,999"),
        ("9" * 5000 + INLA[1:], {}, "line 1.*number of nodes"),
        (MTX.replace("5 5", "2000000000 2000000000"), {}, "line 3.*2,000,000,000 nodes"),
        (MTX.replace("5 5 4", "5 5 4000000000"), {}, "line 7.*truncated"),
        (MTX.replace("5 5", "5 6"), {}, "line 3.*square"),
        (MTX.replace("symmetric", "general"), {}, "line 4.*symmetrize"),
        (MTX.replace("2 1", "1 0"), {}, "line 4.*from 1 to 5"),
        (MTX.replace("pattern", "complex"), {}, "line 1.*banner"),
        (BUGS.replace("5, 4)", "5)"), {}, "line 3.*7 entries.*8"),
        (BUGS.replace("5, 4)", "5, 1)"), {}, "line 3.*symmetrize"),
        (BUGS.replace("= 8", "= 9"), {}, "line 4.*sumNumNeigh"),
        (BUGS.replace("0, 3", "1:999999999"), {}, "line 1.*a count"),
        (BUGS + BUGS, {}, "line 5.*second time"),
        (CSV.replace("3,3\n", ""), {}, r"line 3.*ids=range\(1, 6\)"),
        (CSV + "5,", {}, "line 7.*Expected 2 values"),
        (CSV + "5,NA", {}, "line 7.*missing"),
        (CSV + "#N/A,5", {}, "line 7.*missing"),
        (CSV + "Total,5", {}, "line 7.*'Total'"),
        (CSV + "2,1\n4,1\n4,2\n", {}, "line 6.*symmetrize"),
        (CSV, {"ids": range(5)}, "line 6.*5 is not among the ids"),
        (CSV, {"columns": ("from", "to")}, "no single column 'from'"),
        (INLA, {"ids": range(7)}, "no node 0"),
        (INLA, {"format": "shp"}, "format must be one of"),
        ("p,q\nr,s\n", {}, "line 1.*header=True"),
        ("from,to,km\n1,2,7\n", {}, "line 1.*columns="),
        ("0,1,2\n1,2,3\n", {}, "line 1.*columns="),
        ("0,1,0\n1,0,1\n0,1,0\n", {}, "line 1.*full matrix"),
        ("i,j,w\n1,2,1\n2,1,3\n", {}, "line 2.*3 on line 3"),
        ("i,j,w\n1,2,-1\n", {}, "line 2.*not negative"),
        ("i;j;w\n1;2;1,234\n", {}, "line 2.*not a plain number"),
        ("i,j\n3.6005E+10,3.6047E+10\n", {}, "line 2.*lost digits"),
        ("i,j\n01001,01003\n1001,12005\n", {}, "line 3.*one region or two"),
        ("from,to\nBern,Uri\nBERN,Zug\n", {}, "line 3.*one region or two"),
        ("from,to\nZürich,Uri\n".encode("cp1252"), {}, "line 2.*encoding="),
        (gzip.compress(INLA.encode(), mtime=0)[:-9], {}, "cut off"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00\x00\x00", {}, "not text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_name_their_line(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("graphs/germany.graph", "nodes=544, edges=1416,"),
        ("graphs/us_counties.mtx", "nodes=3082, edges=9111, components=9, islands=7"),
        ("graphs/columbus.gal", "nodes=49, edges=118,"),
        ("graphs/states48.gal", "nodes=48, edges=107,"),
        ("graphs/sids2.gal", "nodes=100, edges=231,"),
        ("scotland_lip/scotland_inla_islands.graph", "edges=117, components=4, islands=3"),
        ("scotland_lip/scotland_winbugs.txt", "nodes=56, edges=132,"),
        ("scotland_lip/carstan_edges.csv", "nodes=56, edges=120, components=2"),
        ("nyc_tracts/edges.csv", "nodes=1921, edges=5461,"),
    ],
)
def test_real_files(data, name, counts):
    assert counts in repr(read_graph(data / name))


def test_real_files_of_one_graph_agree(data):
    for one, other in (
        ("graphs/germany.graph", "graphs/germany_zero_based.graph"),
        ("graphs/geobugs_scot", "scotland_lip/scotland_inla_islands.graph"),
        ("scotland_lip/scotland_winbugs.txt", "scotland_lip/scotland_edges.csv"),
    ):
        assert_array_equal(read_graph(data / one).edges, read_graph(data / other).edges)
    counties = data / "graphs/us_counties.mtx"
    assert (read_graph(counties).adjacency != scipy.io.mmread(counties)).nnz == 0
