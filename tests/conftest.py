import json
import sys
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import settings

from spectra_torch.cli.main import main
from tests.fabric.servers import SECRET

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")


# These folders have the longest tests. They go first, so that no worker is left with one at the end.
LONGEST_FIRST = ("release", "emulator", "rank", "capture", "controller", "launch", "hooks", "report")


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in this hook too
def pytest_collection_modifyitems(items):
    for item in items:
        # Tests that share a job or a browser run on one worker, so that it starts once.
        if any(fixtures[-1].scope == "module" for fixtures in item._fixtureinfo.name2fixturedefs.values()):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    place = {folder: index for index, folder in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: place.get(item.path.parent.name, len(place)))


@dataclass
class Reply:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)


@pytest.fixture
def spectra(capfd, monkeypatch):
    """Runs an offline command in this process, and checks its exit status."""

    def call(*words, status=0):
        capfd.readouterr()
        monkeypatch.setattr(sys, "argv", ["spectra", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        sys.stdout.flush()
        reply = Reply(ended.value.code, *capfd.readouterr())
        assert reply.status == status, reply
        return reply

    return call


@pytest.fixture
def rank_demand(spectra):
    """A run's bytes, as [step, sender, receiver]."""

    def read(run, *flags):
        steps = spectra("demand", run, "--level", "rank", "--json", *flags).json["steps"]
        return np.array([step["bytes"] for step in steps])

    return read


@pytest.fixture
def serve(monkeypatch):
    """Starts a stand-in server for one test, with its secret in TEST_SECRET."""
    monkeypatch.setenv("TEST_SECRET", SECRET)
    with ExitStack() as servers:
        yield lambda kind, *arguments: servers.enter_context(closing(kind(*arguments)))
