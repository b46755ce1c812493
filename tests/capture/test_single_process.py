import sys
from pathlib import Path

from spectra_torch.capture import torch_private
from spectra_torch.capture.sizing import NO_PAYLOAD, SIZERS
from tests.harness import finish, start

JOB = Path(__file__).parent / "jobs" / "one_of_forty.py"


def test_more_than_thirty_splits(tmp_path, rank_demand):
    finish(start([sys.executable, JOB, tmp_path]))
    assert rank_demand(tmp_path)[0, 0].tolist() == [12 * size for size in range(40)]


def test_a_missing_private_api_is_named_before_training(tmp_path):
    result = finish(start([sys.executable, JOB, tmp_path, "old torch"]))
    assert result.stderr.count("nothing is recorded, because this torch lacks torch._C._current_graph_task_id") == 1
    assert result.stdout == "trained\n"


def test_every_op_of_this_torch_can_be_sized():
    assert len(torch_private.group_ops()) >= 20
    assert set(torch_private.group_ops()) <= {*SIZERS, *NO_PAYLOAD}
