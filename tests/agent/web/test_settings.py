import pytest

from ppia.errors import BadInput
from ppia_agent.config import WebSettings, parse_web


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        (" HTTPS://Shop.Example.org/ ", "https://shop.example.org"),
        ("https://shop.example.org:443", "https://shop.example.org"),
        ("https://shop.example.org:08443", "https://shop.example.org:8443"),
        ("https://xn--bcher-kva.example", "https://xn--bcher-kva.example"),
        ("http://localhost:80", "http://localhost"),
        ("http://127.0.0.1:8000", "http://127.0.0.1:8000"),
        ("http://127.0.0.2", "http://127.0.0.2"),
        ("http://shop.localhost", "http://shop.localhost"),
        ("http://[0:0::1]:8000", "http://[::1]:8000"),
    ],
)
def test_an_origin_is_kept_as_a_browser_spells_it(written, sent):
    assert parse_web({"origins": [written, sent]}, "web") == WebSettings(origins=(sent,), port=7445)


@pytest.mark.parametrize(
    ("origin", "advice"),
    [
        ("*", "list each origin"),
        ("https://*.example.org", "list each origin"),
        ("null", "a scheme"),
        ("", "a scheme"),
        ("ppia:watch", "a scheme"),
        ("shop.example.org", "a scheme"),
        ("https://shop.example.org/sign-in", "no path"),
        ("https://shop.example.org@other.example", "a host"),
        ("https://shop.example.org:65536", "a port"),
        ("https://" + "a" * 250, "a host"),
        ("https://bücher.example", "xn--"),
        ("http://shop.example.org", "use https://"),
        ("http://localhost.example.org", "use https://"),
    ],
)
def test_an_origin_that_is_unsafe_or_could_never_match_is_refused(origin, advice):
    with pytest.raises(BadInput, match=f"^web: origins: .*{advice}"):
        parse_web({"origins": [origin]}, "web")


@pytest.mark.parametrize(
    ("table", "advice"),
    [
        ({"origin": []}, "origins"),
        ({"origins": "https://a.example"}, "is a list"),
        ({"port": 80}, "1024"),
        (1, "object"),
    ],
)
def test_a_wrong_table_names_its_fault(table, advice):
    with pytest.raises(BadInput, match=advice):
        parse_web(table, "web")
