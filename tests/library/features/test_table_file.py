import pytest

from ppia.errors import BadInput
from ppia.features.policy_file import load_policy
from ppia.features.similarity import MAX_TABLE_ROWS, Table
from ppia.features.table_file import load_table

CLEAN = Table((("12,7", "13,7", 1), ("bar", "café", 2)), 2)


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return load_table(tmp_path / "t.csv", None)

    return load


@pytest.mark.parametrize(
    "text",
    [
        'café,bar,2\n"12,7","13,7",1\n',
        "12,7;13,7;1\ncafe\u0301;bar;2,0\n",
        'Places, by kind\n\nfrom,to,how close\nbar,café,2e0\n\n# cells\n"13, 7","12, 7",1\ncafé,bar,2\n',
        "L\tY\tX\tnote\n2\tcafé\tbar\tboth serve coffee\n1\t12,7\t13,7\n0\tgym\tbar\n",
        ',a,b,similarity\n0,café,bar,2\n1,"12,7","13,7",1\n',
    ],
)
def test_forms_of_one_table(load, text):
    assert load(text) == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,two\nb,c,1\n", "line 1: expected x, y and a whole number"),
        ("from,to,how\nd,e,\nb,c,1\n", "line 2: expected x, y and a whole number"),
        ("d,e,1,extra\nb,c,1\n", "line 1: expected x, y and a whole number"),
        (",a,b\na,2,1\nb,1,2\n", "line 1: expected x, y and a whole number"),
        ("x,y,l\n12,7,13,7,1\n", "line 2: expected 3 cells.*quote"),
        ("x,y,l\na,b\n", "line 2: expected 3 cells"),
        ("x,y,l\na,,1\n", "x or y is empty"),
        ("a,b,0.5\n", "line 1: '0.5' is not a whole number"),
        ("a,b,1\nb,a,2\n", "line 2: this pair already has l = 1"),
        ("a,a,0\n", "above 0 between a value and itself"),
        ("a,b,100\na,c,101\n", "line 2: l must be 0 to 100"),
        ("a,b,0\na,c,-1\n", "line 2: l must be 0 to 100"),
        ("x,y,l\n", "has no rows"),
    ],
)
def test_a_bad_table_names_the_line(load, text, message):
    with pytest.raises(BadInput, match=message):
        load(text)


def test_row_limit():
    rows = [[n, n + 1, 1] for n in range(MAX_TABLE_ROWS + 1)]
    assert len(load_table(rows[:-1], None).rows) == MAX_TABLE_ROWS
    with pytest.raises(BadInput, match="past the limit"):
        load_table(rows, None)


def test_closeness_is_symmetric_and_a_row_overrides_same():
    table = load_table([["a", "b", 1], ["b", "b", 5]], 3)
    assert [table.neighbours(value) for value in "abc"] == [{"a": 3, "b": 1}, {"a": 1, "b": 5}, {"c": 3}]


def test_a_tables_path_is_relative_to_the_policy(tmp_path, load):
    table = load("a,b,1\n")
    keys = 'kind = "similarity"\nsimilarity = "table"\ntable = "t.csv"\nsize = 2\nat_least = 1'
    (tmp_path / "policy.toml").write_text(f"[features.f]\n{keys}")
    assert load_policy(tmp_path / "policy.toml").shape.features["f"].similarity == table
