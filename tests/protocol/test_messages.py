from spectra_torch.protocol.messages import as_line, decode_event
from spectra_torch.runs.events import Warned


def test_a_warning_that_is_not_utf_8_still_reaches_rank_0():
    assert decode_event(as_line(Warned("backend", "caf\udce9 µs\n"))) == Warned("backend", "caf? µs\n")
