import pytest

from ppia.errors import BadInput
from ppia.inputs.text import (
    MAX_FILE_BYTES,
    check_encoding,
    decode_leniently,
    decode_text,
    is_unicode,
    read_lines,
    read_text,
)

TEXT = "café,1\nnaïve,2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings_give_the_same_text(encoding, ending):
    assert decode_text(TEXT.replace("\n", ending).encode(encoding), "f") == TEXT


@pytest.mark.parametrize(
    ("saved_as", "named"),
    [("cp1252", "cp1252"), ("utf-8-sig", "cp1252"), ("utf-16", "cp1252"), ("utf-16-be", "utf-16")],
)
def test_a_named_encoding_is_used_unless_the_file_says_better(saved_as, named):
    assert decode_text(TEXT.encode(saved_as), "f", named) == TEXT


@pytest.mark.parametrize("name", ["latin-99", "base64", "punycode"])
def test_a_name_that_is_no_encoding_of_files_is_refused(name):
    with pytest.raises(BadInput, match="is unknown"):
        check_encoding(name)


@pytest.mark.parametrize("data", [b"a\r\xe9\rb", "a\r\ud800\rb".encode("utf-16", "surrogatepass")])
def test_a_lenient_reading_spoils_only_the_line_with_the_bad_bytes(data):
    assert [line for line in decode_leniently(data).split("\n") if is_unicode(line)] == ["a", "b"]


def test_marks_of_joined_files_are_dropped():
    assert decode_text(TEXT.encode("utf-8-sig") * 2, "f") == TEXT * 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("plain\ncafé\n".encode("cp1252"), "line 2: not UTF-8.*save the file as UTF-8"),
        (b"PK\x03\x04 a spreadsheet, not its export \x00", "not a text file"),
        (TEXT.encode("utf-16")[:-1], "line 2: not UTF-8 or UTF-16"),
    ],
)
def test_undecodable_bytes_are_refused(data, message):
    with pytest.raises(BadInput, match=message):
        decode_text(data, "f")


def test_file_size_limit(tmp_path):
    path = tmp_path / "f"
    path.write_text("x" * MAX_FILE_BYTES)
    assert len(read_text(path)) == MAX_FILE_BYTES
    path.write_text("x\n" + "x" * (MAX_FILE_BYTES - 1))
    with pytest.raises(BadInput, match="larger than the limit"):
        read_text(path)


def test_line_length_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("ppia.inputs.text.MAX_LINE_CHARS", 100)
    path = tmp_path / "f"
    path.write_text("x" * 99 + "\n" + "x" * 101)
    lines = read_lines(path)
    assert len(next(lines)) == 100
    with pytest.raises(BadInput, match="line 2: longer than the limit"):
        next(lines)


@pytest.mark.parametrize("read", [read_text, lambda path: list(read_lines(path))])
@pytest.mark.parametrize(("name", "reason"), [("absent", "No such file"), (".", "Is a directory")])
def test_unreadable_file_names_the_reason(tmp_path, read, name, reason):
    with pytest.raises(BadInput, match=f"cannot read .*{reason}"):
        read(tmp_path / name)
