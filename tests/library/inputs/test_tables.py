import csv
import io

import pytest

from ppia.errors import BadInput
from ppia.inputs.tables import PREAMBLE_LINES, read_table


def rows(text):
    return list(read_table(io.StringIO(text), "t.csv", lambda cells: cells == ["a", "b"], "a and b").rows)


@pytest.mark.parametrize(
    "text",
    [
        'a,b\n"1,5",x\n',
        "a;b\n1,5;x",
        "a\tb\n1,5\tx\n",
        "a | b\n1,5 | x\n",
        "sep=;\na;b\n1,5;x\n",
        'The 5" report, by "us\n\n"a","b",,\n,,\n\n "1,5" , x ,,\n',
    ],
)
def test_dialects_give_the_same_cells(text):
    assert [row.cells for row in rows(text)] == [["a", "b"], ["1,5", "x"]]


def test_rows_know_the_line_on_which_they_start():
    assert [row.line for row in rows('title\na,b\n\n"two\nlines",x\n3,y\n')] == [2, 4, 6]


def test_an_open_quote_does_not_swallow_the_rest():
    with pytest.raises(BadInput, match="line 2: a quote is never closed"):
        rows('a,b\n1,"x\n2,y\n')


def test_cell_limit():
    cell = "x" * csv.field_size_limit()
    assert rows(f"a,b\n{cell}\n")[1].cells == [cell]
    with pytest.raises(BadInput, match="line 2: a cell is past the limit"):
        rows(f"a,b\n{cell}x\n")


def test_title_limit():
    assert len(rows("title\n" * (PREAMBLE_LINES - 1) + "a,b\n")) == 1
    with pytest.raises(BadInput, match=r"found no table.*expected a and b"):
        rows("title\n" * PREAMBLE_LINES + "a,b\n")
