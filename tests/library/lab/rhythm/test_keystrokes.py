"""Reading keystroke files as people save them."""

import gzip
import lzma
import resource
import tracemalloc

import pytest

from ppia.errors import BadInput
from ppia.lab.rhythm.keystrokes import BREAK_MICROSECONDS, Key, Typing, events, read_keystrokes
from tests.support import run_command

HEADER = "user,session,key,press,release\n"
CLEAN = HEADER + "zoë,1,30,0,80.5\nzoë,1,31,1200,1290\nzoë,2,57,0,70\n"
TYPING = Typing(
    [Key("zoë", "1", 30, 0, 80_500), Key("zoë", "1", 31, 1_200_000, 1_290_000)], [Key("zoë", "2", 57, 0, 70_000)]
)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "keys.csv").write_bytes(text.encode(encoding))
    return read_keystrokes(tmp_path / "keys.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace("1200", "1\u00a0200").replace("1,31", "１,31"), "utf-8"),
        ("Typing study\n\n" + CLEAN + ",,,,\n", "utf-8"),
        (CLEAN.replace(HEADER, "User, Session, Key, Press (ms), Release (ms)\n"), "utf-8"),
        (CLEAN.replace("zoë,2", HEADER + "zoe\u0308,2"), "utf-8"),
        ("key,release,press,note,session,user\n30,80.5,0,,1,zoë\n31,1290,1200,x,1,zoë\n57,70,0,,2,zoë", "utf-8"),
    ],
    ids=["clean", "windows", "utf-16", "european", "typeset", "title", "headings", "joined", "reordered"],
)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == {"zoë": TYPING}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,1,30,,80", "the press is missing"),
        (",1,30,0,80", "the user is missing"),
        ("a,1,30,0", "the release is missing"),
        ("a,1,q,0,80", "not an evdev code"),
        ("a,1,768,0,80", "not an evdev code"),
        ("a,1,30,90,80", "comes before the press"),
        ("a,1,30,0,nan", "nan"),
        ("a,1,30,0,99999999999999", "too large"),
        ("a,1,30,0,80,7", "6 cells under 5 headings"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    with pytest.raises(BadInput, match=f"keys.csv, line 5: .*{cause}"):
        read(tmp_path, f"{CLEAN}{row}\n")


@pytest.mark.parametrize(
    ("text", "cause"), [(HEADER, "no keystrokes"), ("a,1,30,0,80\n", "header"), ("key," + CLEAN, "two columns")]
)
def test_a_bad_header_is_named(tmp_path, text, cause):
    with pytest.raises(BadInput, match=cause):
        read(tmp_path, text)


def test_the_learning_is_the_first_half_of_the_sessions_rounded_up(tmp_path):
    [typing] = read(tmp_path, HEADER + "".join(f"a,{session},30,0,80\n" for session in (9, 10, 2))).values()
    assert [[key.session for key in half] for half in typing] == [["9", "10"], ["2"]]


@pytest.mark.parametrize("second", [Key("a", "1", 31, 0, 50), Key("a", "2", 31, 900, 950)], ids=["back", "session"])
def test_a_step_back_or_a_new_session_is_only_a_break(second):
    times = [event.microseconds for event in events([Key("a", "1", 30, 500, 580), second])]
    assert [time - times[0] for time in times] == [0, 80, 80 + BREAK_MICROSECONDS, 130 + BREAK_MICROSECONDS]


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_an_archive_is_known_by_its_content(tmp_path, pack):
    (tmp_path / "keys.csv").write_bytes(pack(CLEAN.encode("utf-16")))
    assert read_keystrokes(tmp_path / "keys.csv") == {"zoë": TYPING}


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:30] + bytes(9) + data[39:]])
def test_a_damaged_archive_is_named(tmp_path, pack, damage):
    (tmp_path / "keys").write_bytes(damage(pack(CLEAN.encode())))
    with pytest.raises(BadInput, match="keys is a damaged or incomplete archive"):
        read_keystrokes(tmp_path / "keys")


def test_users_and_sessions_may_be_interleaved(tmp_path):
    users = read(tmp_path, HEADER + "b,1,30,0,80\na,1,31,0,80\nb,2,32,0,80\nb,1,33,200,280\n")
    assert list(users) == ["b", "a"] and "c" not in users
    assert [[key.code for key in half] for half in users["b"]] == [[30, 33], [32]]


def test_a_row_takes_a_few_dozen_bytes_of_memory(tmp_path):
    (tmp_path / "keys.csv").write_text(HEADER + "".join(f"a,1,30,{200 * n},{200 * n + 80}\n" for n in range(20_000)))
    tracemalloc.start()
    try:
        users = read_keystrokes(tmp_path / "keys.csv")
        size, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert size < 40 * len(users["a"].learning)


TEXT = "the quick owner types a few plain sentences and then some more of them to be judged " * 3
EVDEV = {" ": 57} | {
    letter: first + place
    for first, row in ((16, "qwertyuiop"), (30, "asdfghjkl"), (44, "zxcvbnm"))
    for place, letter in enumerate(row)
}


def typed(code_of=EVDEV.get, unit=1, user="a"):
    rows = ((code_of(each), 200 * place * unit, (200 * place + 90) * unit) for place, each in enumerate(TEXT))
    return "".join(f"{user},1,{code},{press:.2f},{release:.2f}\n" for code, press, release in rows)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (typed(lambda each: EVDEV[each] + 8), "X11's key codes; subtract 8"),
        (typed(lambda each: ord(each.upper())), "JavaScript's"),
        (typed(ord), "the codes of characters"),
        (typed(lambda each: 44 if each == " " else ord(each) - 93), "USB's"),
        (typed(lambda each: "asdfhgzxcv.bqweryt.............ou.ip.lj.k....nm.. ".index(each)), "macOS's"),
        (typed(unit=1000), "microseconds"),
        (typed(unit=0.001), "seconds"),
    ],
    ids=["x11", "javascript", "characters", "usb", "macos", "microseconds", "seconds"],
)
def test_another_systems_codes_or_unit_are_refused_with_the_cause(tmp_path, rows, cause):
    good = HEADER + typed(user="good") + typed(lambda each: 71 + ord(each) % 13, user="number pad")
    assert len(read(tmp_path, good)) == 2
    with pytest.raises(BadInput, match=f"user 'a': .* look like {cause}"):
        read(tmp_path, good + rows)


def test_a_file_that_does_not_fit_the_memory_limit_is_refused_clearly(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (100 * 2**20, 100 * 2**20))

    rows = "".join(f"ana,1,{30 + row % 9},{200 * row},{200 * row + 90}\n" for row in range(500_000))
    (tmp_path / "keys.csv").write_text(HEADER + rows)
    done = run_command("ppia", "rhythm", "records", tmp_path / "keys.csv", preexec_fn=limit)
    assert (done.returncode, done.stderr.count("\n"), "out of memory" in done.stderr) == (3, 1, True)
