"""The docs' examples run, in order, a page at a time."""

import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest
from conftest import ROOT, ar_spec, require

import kfbench
from kfbench.basics import limits
from kfbench.report.documents import catalogue
from kfbench.spec.parsing import parse

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A comment above a block names the file to save it as, or says that it needs SLURM, or that the
# commands before it `printed` it. There, ... stands for what is left out.
BLOCK = re.compile(r"(?ms)^(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)^```")
DASK_PORT = "8786"


class Shell:
    """As much of one as the examples use, on any system: &&, |, >, cd, echo and cat.

    kfbench runs in this process, and Dask on a free port of the loopback.
    """

    def __init__(self, cli):
        self.cli, self.servers, self.printed, self.folder = cli, [], "", Path.cwd()
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]

    def run(self, code):
        self.printed, self.folder = "", Path.cwd()
        code = code.replace("\\\n", "").replace(DASK_PORT, str(self.port))
        for line in code.replace(" && ", "\n").splitlines():
            pipeline, _, file = line.partition(" > ")
            output = ""
            for command in pipeline.split(" | "):
                output = self.call(*shlex.split(command, comments=True), given=output)
            if file:
                (self.folder / file).write_text(output, "utf-8")

    def call(self, program, *words, given):
        """Returns the standard output."""
        if program == "kfbench":
            done = self.cli(*words, *["--no-figures"] * (words[0] in ("run", "tune")))
            assert done.exit_code == 0, f"{words}: {done.stderr}"
            self.printed += done.output
            return done.stdout
        if program == "echo":
            return " ".join(words) + "\n"
        if program == "cat":
            return "".join((self.folder / word).read_text("utf-8") for word in words)
        if program == "cd":
            self.folder = self.folder.joinpath(*words).resolve(strict=True)
            return ""
        if program == "dask":
            self.serve(*words)
            return ""
        if program.startswith("./"):
            program = self.folder / program
        else:
            require(program)
        options = {"cwd": self.folder, "input": given, "encoding": "utf-8"}
        return subprocess.check_output([program, *words], **options)

    def serve(self, *words):
        command = [sys.executable, "-m", "dask", *words, "--dashboard-address", "127.0.0.1:0"]
        if words[0] == "scheduler":
            command += ["--port", str(self.port)]
        else:
            command += ["--no-nanny"]  # one process, which `close` can end
        self.servers.append(subprocess.Popen(command))
        for _ in range(1200):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.1)
        pytest.fail("the scheduler did not start")

    def close(self):
        for server in self.servers:
            server.kill()
            server.wait()


@pytest.fixture
def shell(cli):
    for folder in ("configs", "examples"):
        shutil.copytree(ROOT / folder, folder)
    with closing(Shell(cli)) as shell:
        yield shell


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(shell, page):
    names = {"__name__": "example"}
    for number, (note, language, code) in enumerate(BLOCK.findall(page.read_text("utf-8"))):
        if note == "needs SLURM":
            continue
        if note == "printed":
            for part in code.split("..."):
                assert " ".join(part.split()) in " ".join(shell.printed.split())
        elif note:
            Path(note).write_text(code, "utf-8")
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
    text = catalogue.markdown().partition("\n## Limits\n")[2]
    stated = re.findall(r"(?m)^\| ([\d,]+) \| \w", text)
    assert stated == [f"{value:,}" for name, value in vars(limits).items() if name.isupper()]


def test_the_reference_has_every_file_format():
    shared = {"__init__", "bags", "binary", "extract", "recordings", "stored", "topics"}
    modules = {path.stem for path in ROOT.glob("kfbench/data/reading/formats/*.py")} - shared
    assert {f"data.reading.formats.{name}" for name in modules} <= {
        *catalogue.MODULE_SECTIONS.values()
    }
