"""The store's URL means what it means to libpq, and its password stays out of every message."""

from urllib.parse import quote

import pytest
from psycopg.conninfo import conninfo_to_dict

from ppia.errors import BadInput, PpiaError
from ppia_carrier.store.database import Database
from ppia_carrier.store.postgres_url import connection_parameters, take_settings
from tests.support import run_command


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://",
        "postgres://db.example",
        "postgresql://u@h1:5432,h2:5433/db",
        "postgresql://u@h1,[2001:db8::1]:5433,h3/db?target_session_attrs=any",
        "postgresql://u@%2Frun%2Fpostgresql/db",
        "postgresql://u@%2Frun%2Fpostgresql:5433,h2/db",
        "postgresql://%40abstract/my%20db",
        "postgresql:///db?host=/run/postgresql&port=5433",
        "postgresql:///db?host=h1,h2&port=1,2&dbname=other",
        "postgresql:///db?host=::1",
        "postgresql://ana%40corp:p%40ss%2F+?#:%C3%A9@h/db",
        "postgresql://h:5432/db?user=ana@corp&password=a+b@c",
        "postgresql://u:@h/db?ssl=true&passfile=/etc/a+b",
        "postgresql://h?service=ppia",
        "postgresql://h/a%40b?options=-c%20lock_timeout%3D2s",
        "postgresql://ppia@db.example.org/ppia?sslmode=verify-full&sslrootcert=/etc/ppia/db-ca.pem",
    ],
)
def test_a_url_is_read_as_libpq_reads_it(url):
    assert connection_parameters(url) == conninfo_to_dict(url)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:a/b@h/db",
        "postgresql://u:12/b@h/db",
        "postgresql://u:a%c@h/db",
        "postgresql://u:a b@h/db",
        "postgresql://u:a\0b@h/db",
        "postgresql://u@/db?host=h1&host=h2",
        "postgresql://u@/db?host=h1:1",
        "postgresql://h/db?options=-c%20a=1",
        "postgresql://h/db?options=-c+a%3D1",
        "postgresql://h/db?options=-c%20a%3D1&options=-c%20b%3D2",
    ],
)
def test_a_form_that_libpq_refuses_or_would_misread_is_refused_with_the_right_one(url):
    with pytest.raises(BadInput, match=r"HOST:PORT,HOST:PORT.*each once.*%2F for /"):
        connection_parameters(url)


@pytest.mark.parametrize("switch", [r"-c lock_timeout=2\ s", r"-cLock_Timeout=2\ s", r"--lock-timeout=2\ s"])
def test_a_setting_is_found_in_each_spelling(switch):
    assert take_settings(rf"-c a=b\ c {switch} -e", ["lock_timeout"]) == ({"lock_timeout": "2 s"}, r"-c a=b\ c -e")


def test_several_hosts_and_a_socket_folder_reach_the_server(postgres, sandbox):
    url = postgres.new_database()
    for place, over_tcp in [
        (f"{sandbox.reserve_address()},{postgres.address}", True),
        (f"{quote(str(postgres.folder), safe='')}:{postgres.port}", False),
    ]:
        moved = url.replace(postgres.address, place).replace("postgresql:", "postgres:")
        with Database(moved, create=True) as database, database.transaction(write=False) as connection:
            assert connection.exec_driver_sql("SELECT inet_server_addr() IS NOT NULL").scalar() == over_tcp


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ppia:hunter2/postgres",
        "postgresql://ppia@{address}/postgres&password=hunter2",
        "postgresql://ppia:x@hunter2/y@{address}/postgres",
        "postgresql://ppia:x@y?hunter2@{address}/postgres",
        "postgresql://ppia:hunter2@[::1/postgres",
        "postgresql://ppia:hunter2@{address}/%zz",
        "postgresql://ppia:hunter2%00@{address}/postgres",
        "postgresql://ppia:hunter2@{address},{address}/postgres?port=1,2,3",
        "postgresql://ppia@{address}/postgres?password=x&hunter2",
        "postgresql://ppia@{address}/postgres?password=hunter2&sslmode=maybe",
        "postgresql://ppia@{address}/postgres?password=hunter2&connect_timeout=soon",
    ],
)
def test_no_error_repeats_the_password(postgres, url):
    with pytest.raises(PpiaError) as raised:
        Database(url.format(address=postgres.address))
    assert "hunter2" not in str(raised.value)


def test_nor_does_the_error_for_a_misplaced_url():
    done = run_command("ppia_carrier", "devices", "ana", "postgresql://ppia:hunter2@127.0.0.1/ppia")
    assert "extra argument" in done.stderr
    assert "hunter2" not in done.stderr
