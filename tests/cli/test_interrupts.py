"""Ctrl-C, in a process of its own whose command is a stand-in that interrupts itself."""

import errno
import os
import subprocess
import sys

import pytest

from vbmix.cli.outputs import write_files

PROGRAM = """
import atexit, os, signal, sys, time, types
from vbmix.cli import interrupts, main

def press():
    os.kill(os.getpid(), signal.SIGINT)

def plain():
    try:
        press(), time.sleep(30)
    finally:
        os.write(1, b"tidied")

def swallowed():
    class Garbage:
        def __del__(self):
            press(), time.sleep(30)
    Garbage()
    time.sleep(30), os.write(1, b"went on")

def disguised():
    try:
        press(), time.sleep(30)
    except KeyboardInterrupt as error:
        raise ImportError("initialization failed") from error

def writing():
    with interrupts.uninterrupted():
        press(), time.sleep(0.7), os.write(1, b"whole")
    os.write(1, b"went on")

def exiting():
    atexit.register(lambda: (press(), time.sleep(30)))

sys.modules["vbmix.cli.parser"] = types.SimpleNamespace(dispatch=lambda _: eval(sys.argv[1])())
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""
PRINTED = {
    "plain": b"tidied",
    "swallowed": b"",
    "disguised": b"",
    "writing": b"whole",
    "exiting": b"",
}


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself Ctrl-C")
@pytest.mark.parametrize("moment", PRINTED)
def test_ctrl_c_exits_with_130_and_says_nothing(moment):
    ended = subprocess.run([sys.executable, "-c", PROGRAM, moment], capture_output=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, PRINTED[moment], b"")


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be handled there")
@pytest.mark.parametrize("ctrl_c", ["default_int_handler", "SIG_IGN"])
@pytest.mark.parametrize("moment", ["plain", "writing"])
def test_sigterm_is_as_ctrl_c_even_in_a_background_job(moment, ctrl_c):
    program = PROGRAM.replace("getpid(), signal.SIGINT", "getpid(), signal.SIGTERM")
    program = program.replace("default_int_handler", ctrl_c)
    ended = subprocess.run([sys.executable, "-c", program, moment], capture_output=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (143, PRINTED[moment], b"")


def test_a_later_run_removes_only_the_parts_that_a_killed_one_left(tmp_path):
    for name in (".rows.csv.0a1b2c3d.part", ".rows.csv.mine.part", "film.part"):
        (tmp_path / name).touch()
    write_files(tmp_path, {"rows.csv": b"new"})
    assert sorted(os.listdir(tmp_path)) == [".rows.csv.mine.part", "film.part", "rows.csv"]


def test_a_full_disk_names_the_file_and_leaves_the_old_ones(tmp_path, monkeypatch):
    write_files(tmp_path, {"a.csv": b"old", "b.csv": b"old"})
    room = [True]

    def fsync(_):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"No space.*b\.csv'"):
        write_files(tmp_path, {"a.csv": b"new", "b.csv": b"new"})
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old", b"old"]
