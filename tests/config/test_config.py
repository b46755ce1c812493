import pytest

from spectra_torch import InputError
from spectra_torch.config.loading import dump_config, load_config
from spectra_torch.units import format_bytes, format_seconds, parse_bandwidth_bps, parse_seconds
from tests.harness import ROOT


@pytest.fixture
def load(tmp_path):
    def from_text(text, encoding="utf-8", **flags):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "c.yaml", flags)

    return from_text


@pytest.mark.parametrize("text", ["10us", "10 us", "10µs", "10μs", "1e-5s", "0.01 ms", "10\u00a0US", "10 microseconds"])
def test_times(text):
    assert parse_seconds(text) == 1e-5


@pytest.mark.parametrize("text", ["400Gbps", "400 Gb/s", "50GB/s", "50GBps", "400gbps", "0.4 Tbit/s", "4e11bps"])
def test_bandwidths_keep_bits_and_bytes_apart(text):
    assert parse_bandwidth_bps(text) == 4e11


def test_human_units_round_before_they_choose_a_prefix():
    assert (format_bytes(999_999), format_seconds(0.00123456), format_bytes(12)) == ("1 MB", "1.23 ms", "12 B")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fabric: {swiches: 2}", "fabric: unknown key 'swiches': did you mean 'switches'"),
        ("fabric: {delay: 1us}", "did you mean 'reconfiguration_delay'"),
        ("fabrik:", "did you mean 'fabric'"),
        ("fabric: {port_bandwidth: 400}", "fabric.port_bandwidth: 400 has no unit"),
        ("fabric: {port_bandwidth: 400GBPS}", "bits or bytes"),
        ("fabric: {port_bandwidth: 400G}", "not a bandwidth"),
        ("fabric: {reconfiguration_delay: .nan}", "fabric.reconfiguration_delay"),
        ("fabric: {reconfiguration_delay: -1us}", "negative"),
        ("fabric: {reconfiguration_delay: '1,5ms'}", "decimal point"),
        ("fabric: {switches: 0}", "fabric.switches"),
        ("fabric: {switches: yes}", "fabric.switches"),
        ("fabric: 4", "fabric: expected a section"),
        ("fabric:\n  switches: 2\n  switches: 3", "duplicate key 'switches', on lines 2 and 3"),
        ("fabric: [", "not valid YAML"),
        ("- 1", "expected sections"),
    ],
)
def test_bad_configs_name_the_key(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_usual_encoding_reads_alike(load, encoding):
    config = load("fabric:\r\n  reconfiguration_delay: 25µs\r\nplanner:\r\n", encoding)
    assert config.fabric.reconfiguration_delay_s == 25e-6


def test_flags_win_over_the_file(load):
    fabric = load("fabric: {switches: 2, port_bandwidth: 100Gbps}", switches="8").fabric
    assert (fabric.switches, fabric.port_bandwidth_bps) == (8, 1e11)
    with pytest.raises(InputError, match="--delay: '10' has no unit"):
        load("", delay="10")


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_configs_survive_a_round_trip(load, path):
    config = load_config(path, {"delay": "0.1234567890123s"})
    assert load(dump_config(config).decode()) == config
