import re
import tomllib
from pathlib import Path

import pytest

from ppia.errors import BadInput
from ppia_agent.config import parse_config

KEYBOARD = '[sources.rhythm]\nkind = "keyboard"\n'


def parsed(text):
    return parse_config(tomllib.loads(text), "agent.toml", Path("/etc/ppia"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[watch]", 'add [sources.rhythm] with kind = "keyboard"'),
        (KEYBOARD + '[watch]\naction = "swaylock -f"', "a command as a list"),
        (KEYBOARD + "[watch]\naction = []", "a command as a list"),
        (KEYBOARD + '[watch]\nwhen_unavailable = "alow"', "did you mean 'allow'"),
        (KEYBOARD + '[watch]\nserves = "root"', "move it above"),
        (KEYBOARD + 'pause = "soon"', "sources.rhythm: pause"),
        (KEYBOARD + 'pause = "30d"', "the limit of 20 days"),
        (KEYBOARD + 'every = "1m"', "every"),
        (KEYBOARD + 'model = "absent.json"', "/etc/ppia/absent.json"),
        (KEYBOARD + '[sources.keys]\nkind = "keyboard"', "keep one"),
        ('serves = "no-such-account"', "no account 'no-such-account'"),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(BadInput, match=re.escape(cause)):
        parsed(text)


def test_defaults_and_paths():
    config = parsed(KEYBOARD + '[watch]\naction = ["bin/lock", "--now"]')
    assert (config.watch.action, config.watch.when_unavailable) == (("/etc/ppia/bin/lock", "--now"), "compare")
    assert parsed(KEYBOARD + '[watch]\nwhen_unavailable = "allow"').watch.when_unavailable == "allow"
    assert (config.sources["rhythm"].pause, parsed(KEYBOARD).watch) == (120, None)
