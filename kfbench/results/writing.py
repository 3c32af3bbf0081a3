"""The data files of a result folder."""

import hashlib
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from kfbench import __version__, plugins
from kfbench.maths.jit import source_hash
from kfbench.results import ranking, tables
from kfbench.results.axes import cell_columns
from kfbench.results.folder import SPEC_MARK, safe_name
from kfbench.results.journal import Journal
from kfbench.results.summary import cell_summary, run_columns
from kfbench.results.tables import Table
from kfbench.runner.blocks import Block
from kfbench.runner.plan import Plan
from kfbench.runner.tracing import in_order, numbered, trace_runs
from kfbench.spec.document import Document
from kfbench.spec.parsing import dump

PRESENTATION = ("name", "title", "study", "table_caption", "figures")
LIBRARIES = ("numpy", "scipy", "numba", "matplotlib")


def versions() -> dict[str, str]:
    found = {"kfbench": __version__, "python": platform.python_version()}
    return found | {name: importlib.metadata.version(name) for name in LIBRARIES}


def data_files(plan: Plan) -> dict[str, Path]:
    """By their names in the spec."""
    experiment = plan.experiment
    sources = (experiment.shared_setup(*leader).data for leader in experiment.leaders)
    return {s.file: s.path(experiment.document.folder) for s in sources if plan.on_file}


def data_hashes(plan: Plan) -> dict[str, str]:
    hashes = {}
    for name, path in data_files(plan).items():
        with path.open("rb") as file:
            hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def provenance(plan: Plan) -> dict[str, Any]:
    return {"versions": versions(), "data_sha256": data_hashes(plan)}


def fingerprint(plan: Plan, origin: dict[str, Any]) -> str:
    """A digest of all that the scores depend on. `origin` is the plan's `provenance`."""
    setups = [plan.experiment.shared_setup(*leader) for leader in plan.experiment.leaders]
    used = {type(part): None for setup in setups for part in (setup.data, setup.filter)}
    theirs = [plugins.code_of(cls) for cls in used if not cls.__module__.startswith("kfbench.")]
    parts = (plan.experiment.resolved(), origin, source_hash(), theirs)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def inputs_hash(folder: Path) -> str:
    """A digest of a folder's spec and data, but for the keys that only shape the report."""
    spec = Document.read(folder / "spec.yaml").data
    settings = {key: value for key, value in spec.items() if key not in PRESENTATION}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for path in sorted(folder.glob("input*")):
        digest.update(path.read_bytes() if path.name in json.dumps(settings) else b"")
    return digest.hexdigest()


def write_spec(plan: Plan, path: Path, spec: dict[str, Any], prefix: str = "input") -> None:
    """Write `spec` with copies of its data beside it, so that the folder can be moved."""
    copies = {}
    for i, (name, source) in enumerate(data_files(plan).items(), 1):
        suffix = safe_name(source.suffix) if source.suffix else "txt"
        copies[name] = f"{prefix}{f'_{i}' if i > 1 else ''}.{suffix}"
        shutil.copyfile(source, path.with_name(copies[name]))

    def repoint(value: Any, inside: bool = False) -> Any:
        if isinstance(value, dict):
            return {k: repoint(v, inside or k == "data.file") for k, v in value.items()}
        if isinstance(value, list):
            return [repoint(item, inside) for item in value]
        return copies.get(value, value) if inside else value

    spec = repoint(spec)
    if "file" in spec["data"]:
        spec["data"]["file"] = repoint(spec["data"]["file"], inside=True)
    path.write_text(f"{SPEC_MARK}. It runs as it is.\n{dump(spec)}", encoding="utf-8")


def write_scores(
    plan: Plan,
    pages: list[list[Block]],
    journal: Journal,
    stage: Path,
    advance: Callable[[int], None],
) -> Table:
    """Write runs.csv a page at a time, then summary.csv, and return the summary."""
    cells, replicates = cell_columns(plan), plan.spec.replicates
    summary, means = dict(cells), np.empty(plan.experiment.cells)

    def rows(page: list[Block]) -> slice:
        start = plan.experiment.sweeps[page[0].sweep].start
        return slice(start + page[0].cells.start, start + page[0].cells.stop)

    def fill(page: list[Block], part: Table) -> None:
        for name, column in part.items():
            if name not in summary:
                summary[name] = np.empty(plan.experiment.cells, column.dtype)
            summary[name][rows(page)] = column

    with (stage / "runs.csv").open("w", encoding="utf-8", newline="") as file:
        out = None
        for page in pages:
            scores = journal.page(page)
            runs = run_columns(scores)
            fill(page, cell_summary(scores, runs))
            means[rows(page)] = ranking.mean_loss(scores, plan.criterion)
            table = {
                name: np.repeat(column[rows(page)], replicates) for name, column in cells.items()
            }
            table["replicate"] = np.tile(np.arange(1, replicates + 1), len(page[0].cells))
            table |= {name: values.ravel() for name, values in runs.items()}
            out = out or tables.Writer(file, list(table))
            out.write(table)
            advance(len(table["cell"]))

    score = ranking.deciding_score(summary, plan.criterion)
    summary["rank"] = ranking.ranks(summary, score, means)
    winner = int(summary["rank"].argmin())
    page = next(page for page in pages if winner < rows(page).stop)
    best = {
        name: values[[winner - rows(page).start]] for name, values in journal.page(page).items()
    }
    freedom = max(1, sum(len(axis.values) > 1 for axis in plan.experiment.find(winner)[0].axes))
    for page in pages:
        fill(page, ranking.difference(journal.page(page), best, score, plan.paired, freedom))
    tables.write(stage / "summary.csv", summary)
    return summary


def write_traces(plan: Plan, stage: Path, advance: Callable[[int], None]) -> None:
    widths: dict[str, int] = {}
    for shape in plan.shapes.values():
        widths |= {name: max(width, widths.get(name, 0)) for name, width in shape.traces.items()}
    header = [column for item in in_order(widths).items() for column in numbered(*item)]
    with tables.writer(stage / "traces.csv", ["cell", "replicate", "step", *header]) as out:
        for cell in range(plan.experiment.cells):
            for run in trace_runs(plan, cell, range(plan.spec.replicates)):
                ones = np.ones(run.problem.system.steps, dtype=int)
                out.write({"cell": ones + cell, "replicate": ones + run.replicate} | run.columns())
                advance(1)
