import re
from pathlib import Path


def peak_megabytes():
    """This program's own peak, on Linux. `ru_maxrss` would begin at its parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
