from spectra_torch.runs.events import Warned
from spectra_torch.runs.messages import as_line, decode_report


def test_a_warning_that_is_not_utf_8_still_reaches_rank_0():
    assert decode_report(as_line(Warned("backend", "caf\udce9 µs\n"))) == Warned("backend", "caf? µs\n")
