"""Time and memory of `mcbts-tools sequence`, for each preset and vendor.

python -m benchmarks.sequence
"""

import os
import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

MOST_SECONDS, MOST_GIGABYTES = 120, 2


def main() -> int:
    """Print a row for each, and fail if one takes too long or too much."""
    print(
        "| Protocol | Vendor | Seconds | CPU seconds | Peak GB | Files, MB |\n" + "|---" * 6 + "|"
    )
    failed = False
    for protocol, vendor in product(("brain", "brain-fast", "knee"), ("siemens", "ge")):
        with TemporaryDirectory() as folder:
            command = [
                sys.executable,
                "-c",
                "from mcbts_bidsapp.cli.tools import main; exit(main())",
            ]
            command += ["sequence", folder, "--protocol", protocol, "--vendor", vendor]
            started = time.perf_counter()
            _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
            seconds, gigabytes = time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9
            size = sum(path.stat().st_size for path in Path(folder).glob("*.seq")) / 1e6
        cpu = usage.ru_utime + usage.ru_stime
        print(
            f"| {protocol} | {vendor} | {seconds:.0f} | {cpu:.0f} | {gigabytes:.2f} | {size:.0f} |"
        )
        failed |= bool(status) or seconds > MOST_SECONDS or gigabytes > MOST_GIGABYTES
    return failed


if __name__ == "__main__":
    sys.exit(main())
