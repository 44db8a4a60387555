"""Runs a command, and writes its time and peak memory: stopwatch.py REPORT.json SECONDS COMMAND...

A child's peak memory starts from its parent's, so the parent must be as small as this.
"""

import json
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

report, cap, *command = sys.argv[1:]
began = time.perf_counter()
child = subprocess.Popen(command)
try:
    # `wait` with a timeout would poll, and so round the time up.
    signal.signal(signal.SIGALRM, lambda *_: child.kill())
    signal.alarm(int(cap))
    status = child.wait()
finally:
    child.kill()
seconds = time.perf_counter() - began
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
cpu = usage.ru_utime + usage.ru_stime
Path(report).write_text(json.dumps({"status": status, "seconds": seconds, "cpu": cpu, "bytes": peak}))
