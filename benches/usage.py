"""Reads the two CPU counters that Node cannot reach. Both include threads that have ended.

usage: usage.py process PID | usage.py command PROGRAM [ARGUMENT]...
"""
import json
import os
import sys
import time

CPUCLOCK_SCHED = 2


def process(pid):
    """The CPU ms of a running process, from the clock that clock_getcpuclockid(3) names on Linux."""
    return time.clock_gettime_ns((~int(pid) << 3) | CPUCLOCK_SCHED) / 1e6


def command(*argv):
    """The CPU and wall ms of one command, whose output is dropped unless it fails."""
    output = os.memfd_create("output")
    start = time.perf_counter()
    # Unlike a fork, this does not charge the child for dropping a copy of the interpreter.
    pid = os.posix_spawnp(argv[0], argv, os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, output, 1)])
    _, status, usage = os.wait4(pid, 0)
    wall = time.perf_counter() - start
    if status != 0:
        sys.exit(f"{argv[0]} failed: {os.pread(output, 4096, 0).decode(errors='replace')}")
    return {"cpu": 1000 * (usage.ru_utime + usage.ru_stime), "wall": 1000 * wall}


print(json.dumps({"process": process, "command": command}[sys.argv[1]](*sys.argv[2:])))
