"""The docs' examples run, in order, a page at a time."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import ROOT, ar_spec, require

import kfbench
from kfbench.basics import limits
from kfbench.spec.parsing import parse

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A comment above a block names the file to save it as, or says that it needs SLURM.
BLOCK = re.compile(r"(?ms)^(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)^```")
DASK_PORT = "8786"


class Shell:
    """kfbench runs in this process, and Dask on a free port of the loopback."""

    def __init__(self, cli):
        self.cli, self.servers = cli, []
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    def run(self, code):
        script = []
        for line in code.replace("\\\n", "").replace(DASK_PORT, str(self.port)).splitlines():
            program, *words = shlex.split(line.partition(" > ")[0], comments=True)
            if program == "kfbench":
                if words[0] in ("run", "tune"):
                    words.append("--no-figures")
                done = self.cli(*words)
                assert done.exit_code == 0, f"{line}: {done.stderr}"
            elif program == "dask":
                self.serve(words[:-1])
            else:
                script.append(line)
                if program != "cd":
                    require(program)
        if script:  # `set -e` would pass over a failure before `&&`
            subprocess.run(["bash", "-c", " && ".join(script)], check=True)

    def serve(self, words):
        words += ["--dashboard-address", "127.0.0.1:0"]
        if words[0] == "scheduler":
            words += ["--port", str(self.port)]
        command = [sys.executable, "-m", "dask", *words]
        self.servers.append(subprocess.Popen(command, start_new_session=True))
        for _ in range(1200):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.1)
        pytest.fail("the scheduler did not start")


@pytest.fixture
def shell(cli):
    for folder in ("configs", "examples"):
        shutil.copytree(ROOT / folder, folder)
    yield (shell := Shell(cli))
    for server in shell.servers:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(shell, page):
    names = {"__name__": "example"}
    for number, (note, language, code) in enumerate(BLOCK.findall(page.read_text("utf-8"))):
        if note == "needs SLURM":
            continue
        if note:
            Path(note).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            shell.run(code)
        elif language == "yaml":
            spec = ar_spec() | parse(code)[0]  # a fragment replaces its keys in a plain spec
            result = kfbench.run(spec, f"spec_{number}", figures="figures" in spec)
            assert result.best["diverged"] == 0, code
            if "tune" in spec:
                tuned = kfbench.tune(spec, f"spec_{number}", figures=False)
                assert tuned.status in ("converged", "collapsed"), code
        else:
            assert language in ("text", "toml"), code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_reach_their_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_table_is_a_real_one():
    rows = re.findall(r"(?m)^\| \**\d.*", PAGES[0].read_text("utf-8"))
    assert len(rows) == 5
    assert set(rows) <= set(
        (ROOT / "results/ar2_table1/convergence.md").read_text("utf-8").splitlines()
    )


def test_every_limit_is_stated():
    text = Path(ROOT, "docs/spec.md").read_text("utf-8").partition("## Limits")[2]
    assert [
        name
        for name, value in vars(limits).items()
        if name.isupper() and f" {value:,} " not in text
    ] == []
