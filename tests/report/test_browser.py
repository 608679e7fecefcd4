"""Every command's documented example, with its report opened in a browser."""

import functools
import http.server
import os
import re
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

from exchrisk_jax._options import STUDIES
from tests.cli.support import run

FEWER = {
    "credit": "--n 1000 --models beta",
    "fit": "--models independent",
    "portfolio": "--unit 10000",
    "ruin": "--models beta",
    "annuity": "--paths 0",
    "reserve": "--paths 0",
    "invest": "--paths 0",
}
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --enable-logging=stderr"
)


def open_in_browser(page):
    """The page's elements, the console's messages, and what was asked of its server."""
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("chromium is not on the path")
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=page.parent)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        flags = [*_FLAGS.split(), f"--user-data-dir={page.parent / 'profile'}"]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        address = f"http://127.0.0.1:{server.server_port}/{page.name}"
        done = subprocess.run(
            [browser, *flags, "--dump-dom", address], capture_output=True, text=True, timeout=120
        )
        server.shutdown()
    return done.stdout, re.findall(r"CONSOLE.*", done.stderr), asked


@pytest.mark.parametrize("command", STUDIES.values(), ids=lambda command: command.command)
def test_the_report_opens_cleanly(command, tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    result = run(
        f"{command.command} {command.example} {FEWER.get(command.command, '')}",
        "--report",
        tmp_path / "r.html",
    )
    assert result.exit_code == 0, result.stderr
    assert max(map(len, result.stdout.splitlines())) <= 80
    elements, messages, asked = open_in_browser(tmp_path / "r.html")
    assert "<svg" in elements and "<table" in elements
    assert (messages, asked) == ([], ["/r.html"])


def test_a_request_from_a_page_would_be_seen(tmp_path):
    page = Path(__file__).parents[2] / "exchrisk_jax" / "report" / "_page.html"
    (tmp_path / "r.html").write_text(page.read_text().replace("<main>", '<main><img src="/x.png">'))
    assert "x.png" in "".join(open_in_browser(tmp_path / "r.html")[1])
