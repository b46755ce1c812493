"""`spectra run`: torchrun itself, in this process, with ranks that attach as they start."""

import os
import signal
import socket
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torch.distributed import run as torchrun

from spectra_torch.capture import torch_private
from spectra_torch.config.hostlists import racks_by_host
from spectra_torch.fabric.registry import check_backend
from spectra_torch.planning.predict import load_predictor
from spectra_torch.protocol.messages import SHUTDOWN_S
from spectra_torch.rank.membership import tell
from spectra_torch.rank.settings import Settings
from spectra_torch.runs.folder import RunFolder, refuse_if_used
from spectra_torch.runs.summary import finish_summary, read_journal, totals_of
from spectra_torch.runs.summary_text import describe
from spectra_torch.traffic.topology import named_rack


def torchrun_takes_value(option: str) -> bool:
    """Whether the word after `option`, which may be abbreviated, belongs to it."""
    actions = torchrun.get_args_parser()._option_string_actions
    action = actions.get(option) or next((a for name, a in actions.items() if name.startswith(option)), None)
    return action is not None and action.nargs != 0


def launch(settings: Settings, torchrun_args: Sequence[str]) -> None:
    """Fails exactly as torchrun does."""
    parser = torchrun.get_args_parser()
    parser.prog = "spectra run"
    hosts = set(parser.parse_args(torchrun_args).nnodes.split(":"))
    elastic = len(hosts) > 1
    if not settings.capture_only:
        # Among several hosts, only the one that turns out to hold rank 0 needs the secret.
        check_backend(settings.config.fabric, with_secrets=hosts == {"1"})
    if settings.out and not elastic:  # a host may join an elastic job that has begun to write
        refuse_if_used(settings.out)
    load_predictor(settings.config.planner.predictor, settings.config.planner.lead)
    if settings.config.topology.racks:
        named_rack(racks_by_host(settings.config.topology.racks), socket.gethostname())
    if missing := torch_private.missing_apis():
        tell(f"spectra: nothing is recorded, because this torch lacks {', '.join(missing)}")
        torchrun.main(torchrun_args)
        return
    if not settings.capture_only:
        with suppress(Exception):  # the controller would meet the same fault, and report it
            from spectra_torch.scheduling.api import warm_up

            warm_up()  # fills the cache before any rank exists, so that none waits for the compiler
    with tempfile.TemporaryDirectory(prefix="spectra-", ignore_cleanup_errors=True) as mailbox:
        settings.hand_to_ranks(Path(mailbox))
        startup = str(Path(__file__).with_name("startup"))
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [startup, os.environ.get("PYTHONPATH")]))
        try:
            torchrun.main(torchrun_args)
        finally:
            with suppress(Exception):
                _sum_up(Path(mailbox))


def _is_controller(pid: int) -> bool:
    try:
        return b"spectra_torch.controller.process" in Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return False


def _await_controller(folder: RunFolder) -> None:
    """It outlives a rank 0 that was killed, to finish the last steps."""
    pid = totals_of(read_journal(folder)).job.get("controller_pid", 0)
    give_up_at = time.monotonic() + SHUTDOWN_S
    while _is_controller(pid):
        if time.monotonic() > give_up_at:
            os.kill(pid, signal.SIGKILL)
            return
        time.sleep(0.02)


def _sum_up(mailbox: Path) -> None:
    """Ranks on this host have noted their run folder, and rank 0 that it started the controller."""
    if not (mailbox / "folder").exists():
        tell("spectra: nothing was recorded, because no rank reached init_process_group")
        return
    folder, controlled = RunFolder(Path((mailbox / "folder").read_text())), mailbox / "controlled"
    if controlled.exists() and controlled.read_text() == str(folder.path) and folder.journal.exists():
        _await_controller(folder)
        tell(describe(finish_summary(folder).as_dict(), folder.path))
    elif any(folder.trace.iterdir()):
        tell(f"spectra: the traces are in {folder.path}; `spectra replay` plans from them")
