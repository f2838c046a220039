"""Several devices, and two real processes that can reach nothing but loopback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MEMBER = str(Path(__file__).with_name("mesh_member.py"))
# Gloo takes its address from the host name, so both that and the network are made anew.
LAUNCH = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
with socket.socket() as probe:
    fcntl.ioctl(probe, 0x8914, struct.pack("16sh22x", b"lo", 0x41))  # Bring loopback up.
members = [subprocess.Popen([sys.executable, sys.argv[1], rank]) for rank in "01"]
try:
    sys.exit(any([member.wait(240) for member in members]))
finally:
    for member in members:
        member.kill()
"""


def run(*command):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600)


@pytest.mark.slow
def test_three_devices():
    result = run(sys.executable, MEMBER)
    assert "agreed on 3 devices in 1 processes" in result.stdout, result.stderr


@pytest.mark.slow
def test_two_processes():
    isolated = "unshare", "--net", "--uts"
    if not shutil.which("unshare") or run(*isolated, "true").returncode:
        pytest.skip("without a network namespace, traffic cannot be kept to loopback")
    result = run(*isolated, sys.executable, "-c", LAUNCH, MEMBER)
    assert result.stdout.count("agreed on 4 devices in 2 processes") == 2, result.stderr
