import os

import pytest
import trio

from tests.support.sources import fault_of, sampler_of, values_of


def shell(script, folder):
    return sampler_of(folder, kind="command", command=["sh", "-c", script])


async def test_a_command_runs_in_the_configs_folder_for_each_sample(tmp_path):
    sampler = sampler_of(tmp_path, kind="command", command="cat 'my list'")
    (tmp_path / "my list").write_text("a\nb\nb\n")
    assert await values_of(sampler) == ["b", "a"]
    (tmp_path / "my list").write_text('{"it": ["c"]}')
    assert await values_of(sampler) == ["b", "c", "a"]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo secret; echo secret >&2; exit 3", "sh exited with status 3"),
        ("echo secret; kill -9 $$", "killed by signal 9"),
        ("yes secret | head -c 2000000", "more than the limit"),
        (r"printf 'secret\351'", "not UTF-8"),
    ],
)
async def test_a_failing_command_leaks_nothing(script, message, tmp_path, capfd, caplog):
    fault = await fault_of(shell(script, tmp_path))
    assert message in fault
    assert "secret" not in fault + caplog.text + "".join(capfd.readouterr())


async def test_a_missing_program_is_named(tmp_path):
    assert "cannot start ./absent" in await fault_of(sampler_of(tmp_path, kind="command", command="./absent"))


async def test_a_hung_command_is_killed_with_its_children(tmp_path, mock_clock):
    os.mkfifo(tmp_path / "pipe")

    async def outwait():
        with await trio.to_thread.run_sync((tmp_path / "pipe").open) as pipe:
            mock_clock.jump(60)
            await trio.lowlevel.wait_readable(pipe)  # when the child that holds it open has ended

    async with trio.open_nursery() as nursery:
        nursery.start_soon(outwait)
        assert "no answer" in await fault_of(shell("sleep 300 > pipe & wait", tmp_path))


@pytest.mark.parametrize("child", ["sleep 300 &", "setsid sh -c 'read line < gate' &"])
async def test_output_counts_though_a_child_keeps_the_pipe_open(child, tmp_path):
    os.mkfifo(tmp_path / "gate")
    sampler = sampler_of(tmp_path, kind="command", command=["sh", "-c", f"{child} echo a.test"], timeout="20s")
    with (tmp_path / "gate").open("r+b", 0):  # closing it ends the child that left the process group
        assert await values_of(sampler) == ["a.test"]


async def test_dates_and_code_pages_are_read_as_in_a_file(tmp_path):
    script = r"printf '01/02/20 Old Mill\n%s caf\351\n' $(date +%d/%m/%y)"
    keys = {"time_format": "%d/%m/%y", "encoding": "latin-1", "window": "2d"}
    assert await values_of(sampler_of(tmp_path, kind="command", command=["sh", "-c", script], **keys)) == ["café"]
