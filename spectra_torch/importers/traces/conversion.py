"""Profiler or execution traces in, a run's traces out."""

from collections.abc import Sequence
from pathlib import Path

from spectra_torch.errors import InputError
from spectra_torch.importers.findings import Findings
from spectra_torch.importers.parallel import read_files
from spectra_torch.importers.source import Kind, Progress
from spectra_torch.importers.traces.execution_trace import read_execution_trace
from spectra_torch.importers.traces.kineto import read_kineto
from spectra_torch.importers.traces.reconstruct import Job
from spectra_torch.importers.writer import RunWriter
from spectra_torch.records.transfers import TRACE_FORMAT, UNKNOWN_HOST, RankHeader, RankStep, index_calls


def import_traces(
    paths: Sequence[Path], kind: Kind, folder: Path, session: str, findings: Findings, on_progress: Progress
) -> None:
    """Reads the files of one job, all of one `kind`, and writes a trace for each of its ranks into `folder`.

    Raises InputError if they hold no traffic, contradict each other, or need a guess that was not accepted.
    """
    read = read_kineto if kind == "profiler trace" else read_execution_trace
    job = Job(read_files(paths, read, on_progress), findings)
    writer = RunWriter(folder)
    try:
        for number, calls in enumerate(job.steps()):
            for rank in range(job.world_size):
                groups, transfers = index_calls(calls.get(rank, []))
                writer.add(rank, RankStep(number, groups, transfers, duration_s=job.duration_s(number, rank)))
    except InputError as error:
        raise findings.in_context(error) from None
    findings.refuse_unaccepted()
    job.check_has_traffic()
    hosts = [job.hosts.get(rank) or "" for rank in range(job.world_size)]
    if not all(hosts):
        hosts = [UNKNOWN_HOST] * len(hosts)
    headers = []
    for rank, host in enumerate(hosts):
        notes = findings.notes if rank == 0 else ()
        headers.append(RankHeader(TRACE_FORMAT, rank, len(hosts), host, session, {}, notes, findings.estimated))
    writer.finish(headers)
