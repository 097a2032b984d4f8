"""Ctrl-C, in a process of its own whose command is a stand-in that interrupts itself."""

import subprocess
import sys

import pytest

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
