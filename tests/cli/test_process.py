"""The command as a real process: its cache, and outputs that fail."""

import os
import subprocess
import sys

LINE = [
    sys.executable,
    "-m",
    "exchrisk_jax",
    "provision",
    "--years",
    "2",
    "--mu",
    "0",
    "--sigma",
    "0.1",
    "--paths",
    "1024",
    "--levels",
    "0.5",
    "--method",
    "plain",
    "--format",
    "csv",
]


def start(cache, **options):
    settings = {"EXCHRISK_CACHE_DIR": str(cache), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return subprocess.run(
        LINE, env=os.environ | settings, stderr=subprocess.PIPE, text=True, **options
    )


def test_stored_kernels_whole_or_damaged_and_a_closed_pipe(tmp_path):
    first = start(tmp_path, stdout=subprocess.PIPE)
    assert first.returncode == 0 and "Traceback" not in first.stderr
    damaged, *others = sorted(tmp_path.glob("kernel-*"))
    damaged.write_bytes(damaged.read_bytes()[:1000])
    written = [path.stat().st_mtime_ns for path in others]
    assert start(tmp_path, stdout=subprocess.PIPE).stdout == first.stdout
    assert damaged.stat().st_size > 1000
    assert others and written == [path.stat().st_mtime_ns for path in others]

    reader, writer = os.pipe()
    os.close(reader)
    closed = start(tmp_path, stdout=writer)
    os.close(writer)
    assert (closed.returncode, closed.stderr) == (1, "")
