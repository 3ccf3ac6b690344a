"""Invented records, in each form that people write them."""

import json

import h3
import pytest

from ppia.errors import BadInput
from ppia.features.sets import SetShape, SimilarityShape
from ppia.features.similarity import H3, Grid, Radius
from ppia.features.vector import VectorShape
from ppia.lab.calibration import population, records
from ppia.lab.calibration.population import Column

SET = SetShape(size=3)
GRID = SimilarityShape(size=3, similarity=Grid())
VECTOR = VectorShape(length=3, max=10, low=(0, 0, 0), high=(1, 1, 10))
WHO = [("u", "profile"), ("u", "sample"), ("v", "profile")]


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def read(tmp_path, warnings):
    def read(text, encoding="utf-8", dated=False, **shapes):
        (tmp_path / "data").write_text(text, encoding)
        return records.read_population([tmp_path / "data"], shapes, warnings.append, dated=dated)

    return read


def table(header, *endings, delimiter=","):
    """The same rows for each of WHO."""
    return "\n".join([header, *(delimiter.join([*who, ending]) for who in WHO for ending in endings)]) + "\n"


def lines(*extra, **values):
    return "\n".join([*(json.dumps({"user": user, "role": role} | values) for user, role in WHO), *extra])


def everywhere(values):
    return {"f": Column([values, values], [values])}


HOSTS = ("a.example", "b.example")
CELL = h3.latlng_to_cell(48.858, 2.294, 9)
CELLS = [
    *[(SET, cell, HOSTS) for cell in ("a.example b.example", "A.example., b.example", "a.example;b.example")],
    *[(SET, cell, HOSTS) for cell in ("a.example\nb.example", '["a.example", "b.example"]', str(list(HOSTS)))],
    (SET, "a.example b.example|My Net", (*HOSTS, "My Net")),
    (SET, "vim, bash", ("vim", "bash")),
    (SET, "17 4", ("17", "4")),
    (SET, "Smith, J.|Home Net", ("Smith, J.", "Home Net")),
    (SET, "Home Net|", ("Home Net",)),
    (SET, "(none)", ("(none)",)),
    (SET, "(a, b)|[c]", ("(a, b)", "[c]")),
    (SET, "{a,b}|", ("{a,b}",)),
    (VECTOR, "(0.1, 0.5, 2)", (1, 5, 2)),
    (SET, "12, 7", ("12,7",)),
    (SET, "AA BB CC 00 11 22", ("aa:bb:cc:00:11:22",)),
    *[(GRID, cell, ("12,0", "13,0")) for cell in ("12,0;13,0", "12,0 13,0", "12, 0 | 13, 0", "12,0, 13,0")],
    *[(GRID, cell, ("12,0", "13,0")) for cell in ("(12, 0), (13, 0)", "((12, 0), (13, 0))", "[[12, 0], [13, 0]]")],
    (SimilarityShape(size=3, similarity=Radius(1)), "9,0 17", ("9", "0", "17")),
    *[(SimilarityShape(size=3, similarity=H3(9)), cell, (CELL,)) for cell in ("48,858;2,294", "48.858, 2.294")],
    *[(VECTOR, cell, (1, 5, 2)) for cell in ("0.1 0.5 2", "0.1,0.5,2", "0,1; 0,5; 2,125", "[0.1, 0.5, 2]")],
    (VECTOR, "[[0, 0.5, 2], [0.2, 0.5, 2]]", (1, 5, 2)),
    (VectorShape(length=2, max=9), "3,9", (3, 9)),
]


@pytest.mark.parametrize(("shape", "cell", "values"), CELLS)
def test_several_values_in_a_cell(read, shape, cell, values):
    quoted = '"' + cell.replace('"', '""') + '"'
    assert read(table("user,role,sample,f", f"1,{quoted}"), f=shape).columns == everywhere(values)


@pytest.mark.parametrize(
    ("shape", "text", "values"),
    [
        (SET, lines(f=HOSTS), HOSTS),
        (SET, "# invented\n\n" + lines("", f=["A.example", *HOSTS]), HOSTS),
        (SET, json.dumps([{"user": user, "role": role, "f": HOSTS} for user, role in WHO], indent=1), HOSTS),
        (SET, "Export, May\n\n" + table("User ID,Role,F", "a.example b.example"), HOSTS),
        (SET, table("user,role,f", "a.example,b.example"), HOSTS),
        (SET, table("user,role,f_1,f_2,f_3", "a.example,b.example,NA"), HOSTS),
        (SET, table("user,role,f,f", "Home Net,Work Net"), ("Home Net", "Work Net")),
        (SET, table("user,role,session,f", "1,Home Net", '1,"Smith, J."'), ("Home Net", "Smith, J.")),
        (SET, table("user,role,sample,f", "1,rare", "1,often", "1,often"), ("often", "rare")),
        (GRID, table("user,role,sample,f_y,f_x", "1,7,12", "1,8,12"), ("12,7", "12,8")),
        (VECTOR, table("user,role,f10,f 2,f[1]", "2,0.5,0.1"), (1, 5, 2)),
        (VECTOR, table("user;role;f_1;f_2;f_3", "0,1;0,5;2,125", delimiter=";"), (1, 5, 2)),
        (VECTOR, table("subject,role,H.a,DD.a.b,H.b", "0.1,0.5,2"), (1, 5, 2)),
        (VECTOR, table("user,role,sample,f", "1,0 0.5 2", "1,0.1 0.5 2", "1,1 0.5 2"), (1, 5, 2)),
        (VECTOR, table("user;role;sample;feature;value", "1;f;0,1", "1;F;0,5", "1;f;2", delimiter=";"), (1, 5, 2)),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_layouts(read, shape, text, values, encoding):
    found = read(text, encoding, f=shape)
    assert (found.users, found.owners, found.columns) == (2, [0], everywhere(values))


def test_joined_tables_and_users_without_a_profile(read):
    found = read(table("user,role,f", "a|b") + "user,role,f\nw,test,c|d\nv,SAMPLE,\n", f=SET)
    assert found.owners == [0, 2, 1]
    assert found.columns["f"].samples == [("a", "b"), ("c", "d"), ()]


@pytest.mark.parametrize("text", [lines(f=["a"], week=3), table("user,role,f,week", "a|b,3")])
def test_what_the_policy_does_not_use_is_named(read, warnings, text):
    read(text, f=SET)
    assert len(warnings) == 1 and warnings[0].endswith("left out: week")


@pytest.mark.parametrize(
    ("shape", "text", "message"),
    [
        (SET, "", "found no table"),
        (SET, "user,role,sites\n", "has no profile"),
        (SET, '{\n"user": "u"\n}', "a line of its own"),
        (SET, lines("[1]", sites=["a"]), "line 4: expected an object"),
        (SET, lines('{"user": "u", "role": "sample", "site": ["a"]}', sites=["a"]), "line 4.*did you mean 'sites'"),
        (SET, lines('{"user": "U", "role": "sample"}', sites=["a"]), "line 4: the users 'u' and 'U' differ only"),
        (SET, lines('{"user": "u", "role": "smaple"}', sites=["a"]), "line 4: role.*did you mean 'sample'"),
        (SET, lines('{"role": "sample"}', sites=["a"]), "line 4: the user is missing"),
        (SET, lines(sites="a"), "line 1: sites: expected a list"),
        (SET, lines(sites=[]), "no profile has values for 'sites'"),
        (SET, "user,role,sites\nu,profile,a|b\nu,sample,a|b\n", "nobody can play the impostor"),
        (SET, "user,role,sites\nu,profile,a|b\nv,sample,a|b\n", "no user has both"),
        (SET, table("user,role,site", "a|b"), "no column is named 'sites'; did you mean that by 'site'"),
        (SET, table("user,rol,sites", "a|b"), "no column is named 'role'; did you mean that by 'rol'"),
        (SET, table("user,role,sites,User", "a|b,w"), "two columns are named"),
        (SET, table("user,role,sites_1,sites_01", "a,b"), "have the same number"),
        (SET, table("user,role,sites", "vim bash"), "could be one value or several"),
        (SET, table("user,role,sites", "a", "b"), "one value a row; add a column 'sample'"),
        (SET, table("user,role,sites,note", "a,b,c"), "line 2: 5 cells under 4 headings"),
        (SET, table("user,role,sample,feature,value", "1,site,a"), "line 2: feature.*did you mean 'sites'"),
        (GRID, table("user,role,sites", "12,7"), "line 2: sites: '12' is not a pair"),
        (VECTOR, table("user,role,sample,sites", "1,0.1", "1,0.5"), "line 2: sites: this vector ends after 2"),
        (VECTOR, table("user,role,sites1,sites2,sites3", "1,1,1", *["1,,"] * 3), "line 3: sites: expected 3 numbers"),
        (VECTOR, table("user,role,sites1,sites2,sites3", '1,1,"1,234"'), "line 2: sites: '1,234' could be"),
    ],
)
def test_bad_records_name_the_cause(read, shape, text, message):
    with pytest.raises(BadInput, match=message):
        read(text, sites=shape)


FOREIGN_LISTS = [
    *[(SET, cell) for cell in ("{a,b}", '{"a b",c}', "{}", "('a', 'b')", "('a',)", "{'a'}", "set()", "[a, b]")],
    *[(SET, cell) for cell in ('c("a", "b")', 'list("a")', "character(0)", "array(['a', 'b'], dtype=object)")],
    *[(GRID, cell) for cell in ('{"12,7","13,7"}', "('12,7', '13,7')", 'c("12,7", "13,7")')],
    *[(VECTOR, cell) for cell in ("{0.1,0.5,2}", "c(0.1, 0.5, 2)")],
]


@pytest.mark.parametrize(("shape", "cell"), FOREIGN_LISTS)
def test_another_programs_list_is_refused_as_such(read, shape, cell):
    with pytest.raises(BadInput, match=r"f: .* is a list as PostgreSQL, Python or R writes it"):
        read(table("user;role;sample;f", f"1;{cell}", delimiter=";"), f=shape)


def test_such_a_list_is_refused_without_quotes_and_below_the_top_rows(read, monkeypatch):
    with pytest.raises(BadInput, match=r"line 2: f: \{a,b\} is a list as"):
        read(table("user,role,f", "{a,b}"), f=SET)
    monkeypatch.setattr("ppia.lab.calibration.table_records._TOP_ROWS", 1)
    with pytest.raises(BadInput, match=r"line 3: f: \{a,b\} is a list as"):
        read(table("user,role,f", "a|b", '"{a,b}"'), f=SET)


def test_a_long_array_on_one_line(read):
    text = json.dumps([{"user": user, "role": role, "f": ["a"], "note": "x" * 400_000} for user, role in WHO])
    assert read(text, f=SET).columns == everywhere(("a",))


def test_a_sample_with_records_in_two_files_is_merged_with_a_warning(tmp_path, warnings):
    paths = [tmp_path / "a", tmp_path / "b"]
    paths[0].write_text(table("user,role,sample,f", "1,a"))
    paths[1].write_text(lines(sample=1, f=["b"]))
    assert records.read_population(paths, {"f": SET}, warnings.append).columns == everywhere(("a", "b"))
    assert len(warnings) == 1 and "in several files" in warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        lines(f=["a"], time="2024-01-31T09:30Z"),
        lines(f=["a"], timestamp=1706693400),
        lines(f=["a"], date="31 Jan 2024", time="09:30 UTC"),
        table("user,role,Time,Date,f", "09:30 UTC,31/01/2024,a|b"),
    ],
)
def test_dated_samples(read, warnings, text):
    assert [reading.time for reading in read(text, dated=True, f=SET).readings[0]] == [1706693400]
    assert not warnings


@pytest.mark.parametrize(
    ("time", "message"), [(None, "give it a 'time'"), ("soon", "'soon' is malformed"), ("01/02/2024", "is ambiguous")]
)
def test_a_sample_without_a_clear_time_is_refused(read, time, message):
    with pytest.raises(BadInput, match=f"line 2: .*{message}"):
        read(lines(f=["a"], time=time), dated=True, f=SET)


ARRAY = json.dumps([{"user": user, "role": role, "f": ["a"]} for user, role in WHO])


@pytest.mark.parametrize(
    ("module", "limit", "needed"),
    [(population, "MAX_RECORDS", 3), (population, "MAX_COMPARISONS", 2), (records, "MAX_ARRAY_CHARS", len(ARRAY))],
)
def test_limits(read, monkeypatch, module, limit, needed):
    monkeypatch.setattr(module, limit, needed)
    assert read(ARRAY, f=SET).users == 2
    monkeypatch.setattr(module, limit, needed - 1)
    with pytest.raises(BadInput, match="past the limit"):
        read(ARRAY, f=SET)
