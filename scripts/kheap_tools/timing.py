"""What a command costs, by GNU time. A child of this process would inherit its peak of memory."""
import subprocess
import sys
from typing import NamedTuple, Sequence


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    resident_bytes: int  # the most, of any one process


def cost_of(command: Sequence[object]) -> Cost:
    done = subprocess.run(["time", "--format=%e %U %S %M", *map(str, command)], stdin=subprocess.DEVNULL,
                          stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    seconds, user, system, kibibytes = done.stderr.split()[-4:]
    return Cost(float(seconds), float(user) + float(system), int(kibibytes) << 10)
