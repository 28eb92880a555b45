"""Two processes, in a network namespace of their own that has only loopback."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ISOLATE = ["unshare", "--user", "--map-root-user", "--net", "--uts"]

LAUNCH = """
import fcntl, socket, struct, subprocess, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: up
socket.sethostname("localhost")  # the collectives listen on the address of the host's name
hosts = [subprocess.Popen([*sys.argv[1:], "--hosts", "2", "--index", i]) for i in "01"]
try:
    sys.exit(max(abs(host.wait(240)) for host in hosts))
finally:
    for host in hosts:
        host.kill()
"""


def run(*command):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    done = subprocess.run(
        command, env={**environment, "PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.manual
def test_two_hosts_get_the_results_of_one():
    if not shutil.which("unshare") or subprocess.run([*ISOLATE, "true"]).returncode:
        pytest.skip("no network namespace can be made here")
    example = sys.executable, ROOT / "examples" / "several_hosts.py", "--side", "48"
    alone, shared = run(*example), run(*ISOLATE, sys.executable, "-c", LAUNCH, *example)
    assert shared.count("on 2 devices") == shared.count("holds 1152 nodes") == 2
    assert shared.count("has 1152 nodes") == 2
    for pattern in (r"log det (\S+)", r"mean (\S+);", r"from points (\S+);"):
        expected = float(re.search(pattern, alone)[1])
        assert list(map(float, re.findall(pattern, shared))) == pytest.approx([expected] * 2, 1e-5)
