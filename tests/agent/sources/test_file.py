import os
import time
from datetime import UTC, datetime, timedelta

import pytest
import trio

from ppia.features.sets import SimilarityShape
from ppia.features.similarity import Grid, Radius
from ppia.features.vector import VectorShape
from ppia_agent.evidence import polled as feeds
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.sources.base import SourceFault
from ppia_agent.sources.file import BOOKMARKED_LENGTH, File
from tests.support.sources import PATIENT, SET, detail_of, fault_of, sampler_of, start_learning, values_of

GRID = SimilarityShape(size=5, similarity=Grid())
VECTOR = VectorShape(length=3, max=9)


def ago(**span):
    return (datetime.now(UTC) - timedelta(**span)).isoformat()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "values"


def filed(path, content, **keys):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sampler_of(kind="file", path=str(path), **keys)


@pytest.mark.parametrize(
    ("content", "shape", "values"),
    [
        ("# mine\r\nz.test\r\n\r\n B.test \r\nb.test.\r\na.test".encode("utf-16"), SET, ["b.test", "z.test", "a.test"]),
        ('\ufeff{"other": [1], "it": ["b", null, "a", {}, "\\ud800", ["x"]]}', SET, ["b", "a"]),
        ('// exported today\n{"it": ["b", "a"]}', SET, ["b", "a"]),
        ('# mine\n```json\n[\n"b",\n"#a"\n]\n```\n', SET, ["b", "#a"]),
        ("[7, 3]", SimilarityShape(size=5, similarity=Radius(1)), ["7", "3"]),
        ('[[12, 7], "3, 4"]', GRID, ["12,7", "3,4"]),
        ("[3, 3, 1]", VECTOR, [3, 3, 1]),
        ("[1,2,3]\n[3,2,1]\n[9,9,9]\n", VECTOR, [3, 2, 3]),
    ],
)
async def test_lines_and_json(path, content, shape, values):
    assert await values_of(filed(path, content), shape) == values


async def test_a_long_json_document_on_one_line(path):
    content = '{"other": "' + "x" * 1_200_000 + '", "it": ["b", "a"]}'
    assert await values_of(filed(path, content), SET) == ["b", "a"]


async def test_a_sample_takes_the_window_and_a_profile_the_history(path):
    rows = [(ago(days=100), "ancient"), *[(ago(days=30), "old")] * 2, (ago(days=2), "a"), (ago(hours=1), "b")]
    rows += [(ago(days=-1), "future"), ("01/02/2020", "ambiguous"), ("2030-13-45", "impossible")]
    sampler = filed(path, "".join(f"{time} {value}\n" for time, value in rows))
    assert await sampler.history({"it": SET}) == {"it": ["old", "b", "a"]}
    assert sampler.health()[0].values == 0
    assert await values_of(sampler) == ["b", "a"]
    assert detail_of(sampler).count("skipped: 1") == 2


@pytest.mark.parametrize(
    "line",
    [
        "2030-01-31T10:00:00Z 12,7",
        "2030-01-31 11:00 +01:00;12,7",
        "2030-01-31T10:00:00Z,12,7",
        "2030-01-31t10:00z 12,7",
    ],
)
def test_a_time_is_not_taken_for_part_of_the_value(path, line):
    path.write_text(line)
    time = datetime(2030, 1, 31, 10, tzinfo=UTC).timestamp()
    assert File(path=str(path)).read(time, time).counts == {"12,7": 1}


async def test_a_table_as_a_spreadsheet_saves_it(path):
    text = f"My places\n\nWhen;Note;X;Y\n{ago(days=1)};a;1;2\n{ago(days=9)};b;3;4\n{ago(days=1)};c;5;\n;;;\n"
    sampler = filed(path, text, columns=["x", "y"], time_column="when")
    assert await values_of(sampler, GRID) == ["1,2"]
    assert detail_of(sampler).endswith("skipped: 1")


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (b"secret\ncaf\xe9", {}, "line 2: not UTF-8"),
        (b'{"secret": 1, "secret": 2}', {}, "not valid JSON"),
        (b'{"secret": 1}', {}, 'no list under "it"'),
        (b"31.02.2030 secret", {}, "no readable row"),
        (b"01/02/1970 secret", {}, "ambiguous dates.*set time_format"),
        (b"t,host\n01/02/1970,secret", {"columns": ("host",), "time_column": "t"}, "ambiguous dates"),
        (b"secret\ncaf\xe9", {}, "or set this source's encoding"),
        (b"secret\n\x81", {"encoding": "cp1252"}, "line 2: not cp1252"),
        (b"a,b\nsecret,1", {"columns": ("host",)}, "a header with host"),
        (b"host,Host\nsecret,1", {"columns": ("host",)}, "two columns"),
        (b"t,host\n1741082400000,secret", {"columns": ("host",), "time_column": "t"}, "no readable row"),
        (b"x,y\n1,5,2,5", {"columns": ("x", "y")}, "no readable row"),
    ],
)
def test_a_bad_file_names_the_cause_and_no_value(path, content, keys, message):
    path.write_bytes(content)
    with pytest.raises(SourceFault, match=message) as fault:
        File(path=str(path), key="it", **keys).read(0, 1)
    assert "secret" not in str(fault.value)


async def test_nothing_lingers_from_a_swapped_or_removed_file(path):
    sampler = filed(path, "owner")
    assert await values_of(sampler) == ["owner"]
    before = path.stat()
    path.write_text("thief")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert await values_of(sampler) == ["thief"]
    path.unlink()
    assert "No such file" in await fault_of(sampler)
    assert sampler.health()[0].values == 0


async def test_an_unchanged_file_is_read_again_only_when_time_has_passed(path, monkeypatch):
    reads, now, read = [], [0], feeds.read_in_process
    monkeypatch.setattr(feeds, "read_in_process", lambda *given: reads.append(now[0]) or read(*given))
    path.write_text("a")
    sampler = Sampler({"it": File(path=str(path))}, clock=lambda: now[0], timeout=PATIENT)
    for now[0] in (0, 1, 86400):
        assert await values_of(sampler) == ["a"]
    assert reads == [0, 86400]


def days_ago(days, form):
    return (datetime.now() - timedelta(days=days)).strftime(form)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("top", "row", "form", "keys"),
    [
        ("", "{time} {value}\n", "%Y-%m-%dT%H:%M", {}),
        ("", "{value} at {time}\r\n", "%d/%m/%Y", {}),
        ("Export\nday;shop\n", "{time};{value}\n", "%m/%d/%Y", {"columns": ("shop",), "time_column": "day"}),
    ],
)
def test_a_reading_and_its_additions_are_a_whole_reading(path, monkeypatch, top, row, form, keys, encoding):
    monkeypatch.setattr("ppia_agent.sources.file.BOOKMARKED_LENGTH", 0)
    monkeypatch.setattr("ppia_agent.sources.file._EXCERPT_LINES", 40)
    rows = [row.format(time=days_ago(age // 4, form), value=f"site{age % 7}.test") for age in range(400, 0, -1)]
    new = [row.format(time=days_ago(age, form), value=f"new{age}.test") for age in (1, 1, 2, 60)]
    source = File(path=str(path), **keys)
    week = time.time() - 7 * 86400, time.time()
    path.write_bytes("".join([top, *rows]).encode(encoding))
    earlier, bookmark = source.read_with_bookmark(*week)
    path.write_bytes("".join([top, *rows, *new]).encode(encoding))
    added = source.read_additions(bookmark, *week).counts
    assert (added.total(), earlier.counts + added) == (3, source.read(*week).counts)


async def test_a_large_log_is_read_whole_again_only_if_it_is_rewritten_or_the_reading_is_old(path, monkeypatch):
    whole, now, read = [], [0], feeds.read_in_process

    async def counting(source, span, after=None):
        whole.append(after is None)
        return await read(source, span, after)

    monkeypatch.setattr(feeds, "read_in_process", counting)
    log = ("#" * 99 + "\n") * (BOOKMARKED_LENGTH // 100 + 1) + "owner\n"
    sampler = Sampler({"it": File(path=str(path))}, clock=lambda: now[0], timeout=PATIENT)
    thiefs = log.replace("owner", "thief")
    for now[0], content, values, reads in [
        (0, log, ["owner"], [True]),
        (1, log + "new\nnew\n", ["new", "owner"], [False]),
        (2, thiefs + "more\n", ["thief", "more"], [False, True]),
        (86400, thiefs + "more\nmore\n", ["more", "thief"], [True]),
    ]:
        whole.clear()
        path.write_text(content)
        assert (await values_of(sampler), whole) == (values, reads)


async def test_a_read_that_hangs_gives_nothing_and_is_killed(path, mock_clock):
    sampler = filed(path, "owner")
    await values_of(sampler)
    path.unlink()
    os.mkfifo(path)

    async def outwait():
        with await trio.to_thread.run_sync(path.open, "wb", 0) as pipe:  # opens once the reader has
            mock_clock.jump(PATIENT)
            await trio.lowlevel.wait_readable(pipe)  # the error of a pipe whose reader is gone

    async with trio.open_nursery() as nursery:
        nursery.start_soon(outwait)
        assert await values_of(sampler) == []
    assert sampler.too_slow(["it"]) == ["it"]
    path.unlink()
    assert "cannot read" in await fault_of(sampler)
    assert sampler.too_slow(["it"]) == []


async def test_learning_counts_a_row_once_however_often_it_is_read(path):
    sampler = filed(path, "a\nb\nb")
    learning = start_learning(sampler, {"it": SET})
    await values_of(sampler)
    path.write_text("a\nc\nc\nc")
    await values_of(sampler)
    assert (learning.counts(), learning.profile(learning.shapes)) == ({"it": 6}, {"it": ["c", "b", "a"]})


async def test_the_reader_imports_nothing_from_the_current_folder(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    (path.parent / "msgspec.py").write_text("raise SystemExit(1)")
    assert await values_of(filed(path, "a")) == ["a"]


DECEMBER = [datetime(2026, 12, day).timestamp() for day in (14, 21)]


def counted(path, content, **keys):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return File(path=str(path), **keys).read(*DECEMBER)


@pytest.mark.parametrize(
    "form",
    [
        "%d.%m.%y {}",
        "%d.%m.%Y;{}",
        "%m/%d/%y %I:%M %p {}",
        "%Y/%m/%d\t%H:%M\t{}",
        "%Y-%m-%d,%H:%M:%S,{}",
        "%Y-%m-%d %H:%M:%S UTC {}",
        "%Y-%m-%d: {}",
        "%Y%m%d {}",
        "%Y%m%dT%H%M%SZ {}",
        "%s {}",
        "%d %b %Y - {}",
        "%B %d, %Y | {}",
        "%a %b %d %H:%M:%S UTC %Y {}",
        "[%Y-%m-%d %H:%M:%S] {}",
        "[%s] {}",
        "- %d/%m/%Y {}",
        "{} %d.%m.%y",
        "{},%Y-%m-%dT%H:%M:%SZ",
        "{} (%d %b %Y)",
        "\x1b[32m%Y-%m-%d\x1b[0m {}",
    ],
)
def test_a_date_in_a_line_is_never_part_of_the_value(path, form):
    rows = {"Old Mill": datetime(2020, 1, 25, 10), "New Inn": datetime(2026, 12, 20, 10)}
    text = "".join(time.strftime(form).format(value) + "\n" for value, time in rows.items())
    assert counted(path, text + "undated") == ({"undated": 1, "New Inn": 1}, str(path))


@pytest.mark.parametrize("line", ["Dec 20 09:30:00 Old Mill", "20.12. Old Mill", "09:30 Old Mill", "2026-12-20T09:30"])
def test_a_line_with_half_a_date_or_no_value_is_skipped(path, line):
    counts, detail = counted(path, f"undated\n{line}")
    assert counts == {"undated": 1}
    assert detail.endswith("skipped: 1")


def test_a_date_in_the_middle_of_a_line_ages_it_too(path):
    assert counted(path, "shop 25.01.2020 Old Mill\nshop 20.12.2026 New Inn").counts == {"shop New Inn": 1}


def test_values_that_resemble_dates_stay_whole(path):
    lines = ["10.1.20.5 printer", "24/7 Gym", "python 3.11.12", "45.67.89 x", "3 9 4", "1.5 2.5 30", "May 5 Club"]
    lines += ["00:02.0 VGA", "02:00:00:00:00:01 desk", "1-1-111-13828438", "12 Market 2020", "10 20 2020", "2020-01-25"]
    for line in lines:
        assert counted(path, line).counts == {line: 1}
    lines += ["1555123456 Bob", "Report 2020-01-25"]
    assert list(counted(path, "\n".join(lines)).counts) == lines


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y %H:%M", '"%b %d, %Y"', "%s000"])
def test_a_table_in_the_date_form_that_its_rows_show(path, form):
    rows = [(datetime(2026, 12, 20), "new"), (datetime(2026, 2, 12), "old")]
    text = "date,shop\n" + "".join(f"{time.strftime(form)},{shop}\n" for time, shop in rows)
    assert counted(path, text, columns=("shop",), time_column="date") == ({"new": 1}, str(path))


async def test_time_format_and_encoding_settle_the_rest(path):
    text = f"Tag;Geschäft\n{datetime.now():%y|%d|%m};Café\n20|01|02;Mühle\n"
    keys = {"columns": ["geschäft"], "time_column": "tag", "time_format": "%y|%d|%m", "encoding": "windows-1252"}
    for saved_as in ("cp1252", "utf-8-sig", "utf-16"):
        assert await values_of(filed(path, text.encode(saved_as), **keys)) == ["Café"]


def test_time_format_in_lines(path):
    assert counted(path, "12 20 26 New Inn\n01 02 20 Old Mill", time_format="%m %d %y").counts == {"New Inn": 1}
