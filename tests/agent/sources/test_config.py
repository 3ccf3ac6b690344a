import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppia.errors import BadInput
from ppia.features.policy_file import parse_policy
from ppia_agent.config import KINDS, AgentConfig, default_config_path, load_config, parse_config


def test_paths_are_relative_to_the_file_and_durations_have_units(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    path = tmp_path / "agent.toml"
    text = """version = 1
        carrier = "[::1]:7000"
        workers = 2
        sources.a = {kind = "file", path = "a.txt", window = "2 d", every = "1,5m", history = "2w"}
        sources.b = {kind = "calendar", path = "~/b.ics"}
        sources.c = {kind = "command", command = "~/bin/c 'x | y'"}"""
    path.write_text(text.replace("\n", "\r\n"), "utf-16")
    config = load_config(path)
    a, b, c = config.sources.values()
    assert (config.carrier, config.workers) == ("[::1]:7000", 2)
    assert (a.path, a.window, a.every, a.history) == (str(tmp_path / "a.txt"), 172800, 90, 1209600)
    assert b.path == "/home/someone/b.ics"
    assert (c.command, c.folder) == (("/home/someone/bin/c", "x | y"), str(tmp_path))


def test_only_the_default_config_may_be_absent(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    assert default_config_path() == tmp_path / "ppia/agent.toml"
    assert load_config(None) == AgentConfig()
    with pytest.raises(BadInput, match="cannot read"):
        load_config(default_config_path())
    (tmp_path / "ppia").mkdir()
    default_config_path().symlink_to("gone")
    with pytest.raises(BadInput, match="cannot read"):
        load_config(None)


@pytest.mark.parametrize("variable", ["", "relative"])
def test_an_unusable_config_home_is_ignored(variable, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", variable)
    monkeypatch.setenv("HOME", "/home/someone")
    assert default_config_path() == Path("/home/someone/.config/ppia/agent.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "upgrade ppia"),
        ("source.a.kind = 'wifi'", "did you mean 'sources'"),
        ("workers = 0", ">= 1"),
        ("workers = 257", "<= 256"),
        ("carrier = 'example.org'", "write host:port"),
        ("carrier = 'example.org:70000'", "write host:port"),
        ("sources.kind = 'wifi'", "its own table"),
        ("sources.'a b'.kind = 'wifi'", "cannot name a feature"),
        ("sources.a = {}", "add a kind"),
        ("sources.a.knid = 'wifi'", "did you mean 'kind'"),
        ("sources.a.kind = 'Wi-Fi'", "did you mean 'wifi'"),
        ("sources.a = {kind = 'wifi', windwo = '1h'}", "did you mean 'window'"),
        ("sources.a = {kind = 'wifi', use = 'names'}", "did you mean 'name'"),
        ("sources.a = {kind = 'wifi', workers = 2}", "move it above"),
        ("sources.a = {kind = 'wifi', history = '9d'}", "unknown key 'history'"),
        ("sources.a = {kind = 'wifi', every = 'often'}", "sources.a: every: 'often' is not a duration"),
        ("sources.a = {kind = 'browser', history = '3m'}", "m means minutes"),
        ("sources.a = {kind = 'browser', browser = 'firefx'}", "did you mean 'firefox'"),
        ("sources.a = {kind = 'browser', browser = 'firefox', path = 'x'}", "keep one"),
        ("sources.a = {kind = 'file'}", "missing required field `path`"),
        ("sources.a = {kind = 'file', path = ' '}", "not a path"),
        ("sources.a = {kind = 'file', path = '~no-such-user/x'}", "whose home"),
        ("sources.a = {kind = 'file', path = 'x.CSV'}", "columns ="),
        ("sources.a = {kind = 'file', path = 'x', time_format = 'DD.MM.YYYY'}", "strptime codes"),
        ("sources.a = {kind = 'file', path = 'x', columns = ['a'], time_format = '%d.%m.%Y'}", "time_column ="),
        ("sources.a = {kind = 'file', path = 'x', encoding = 'ansi'}", "such as windows-1252"),
        ("sources.a = {kind = 'calendar', path = 'x', encoding = 'base64'}", "such as windows-1252"),
        ("sources.a = {kind = 'command', command = 'ls', encoding = ''}", "such as windows-1252"),
        ("sources.a = {kind = 'command', command = []}", "must name a program"),
        ("sources.a = {kind = 'command', command = 'ls|wc'}", "not run by a shell"),
        ("sources.a = {kind = 'command', command = 'ls \"x'}", "unclosed quote"),
    ],
)
def test_a_mistake_names_its_cure(text, message):
    with pytest.raises(BadInput, match=f"^agent.toml: .*{re.escape(message)}"):
        parse_config(tomllib.loads(text), "agent.toml", Path())


_KEYS = st.sampled_from(sorted({key for kind in KINDS.values() for key in kind.__struct_fields__}))
_VALUES = st.recursive(st.text() | st.integers() | st.floats() | st.booleans() | st.dates(), st.lists, max_leaves=3)


@given(st.sampled_from(sorted(KINDS)), st.dictionaries(_KEYS, _VALUES, max_size=2))
def test_any_table_is_a_source_or_one_line_of_error(kind, keys):
    try:
        assert parse_config({"sources": {"a": {"kind": kind, **keys}}}, "agent.toml", Path()).sources["a"].kind == kind
    except BadInput as error:
        assert str(error).startswith("agent.toml: sources.a")


def test_the_docs_show_every_kind_with_a_matching_feature():
    page = (Path(__file__).parents[3] / "docs/sources.md").read_text()
    blocks = [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    sources = [pair for block in blocks if "sources" in block for pair in parse_config(block).sources.items()]
    features = {name for block in blocks if "features" in block for name in parse_policy(block).shape.features}
    assert {source.kind for _, source in sources} == set(KINDS) - {"keyboard"}  # docs/watch.md shows that one
    assert {name for name, _ in sources} == features
