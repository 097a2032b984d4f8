import subprocess
import sys


def test_the_shapes_in_signatures_hold_and_a_wrong_one_is_caught():
    """In a process of its own, since the checks are put in as modules are imported."""
    command = [sys.executable, "-B", "-m", "tests.traced_with_shapes"]
    assert subprocess.check_output(command, text=True) == "checked\n"
