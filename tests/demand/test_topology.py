import pytest

from spectra_torch import InputError
from spectra_torch.config.loading import load_config
from spectra_torch.demand.racks import place
from spectra_torch.records.transfers import RankHeader


def racks(topology, hosts, env=None):
    headers = {
        rank: RankHeader(1, rank, len(hosts), host, env=env[rank] if env else {}) for rank, host in enumerate(hosts)
    }
    placement = place(load_config({"topology": topology}).topology, headers)
    return [placement.racks[index] for index in placement.rack_of]


def slurm(address, pattern="switch.switch.node"):
    return {"SLURM_TOPOLOGY_ADDR": address, "SLURM_TOPOLOGY_ADDR_PATTERN": pattern}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (({}, "aa"), ["r0", "r1"]),
        (({}, "aab"), ["a", "a", "b"]),
        (({"ranks_per_rack": 2}, "aaaaa"), ["r0", "r0", "r1", "r1", "r2"]),
        (({"hosts_per_rack": 2}, ["n10", "n8", "n9", "n8"]), ["r1", "r0", "r0", "r0"]),
        (({"racks": {"x": "t[0-3,12]", 7: ["n[008-010]", "z"]}}, ["t12", "N009.site", "z"]), ["x", "7", "7"]),
        (({"racks": {"x": "r[0-1]_b[0-4]"}}, ["r1_b3"]), ["x"]),
        (
            ({"racks": {"x": "n1", "y": "n2"}}, ["ip-7", "n1"], [{"SLURMD_NODENAME": f"n{i}"} for i in (1, 2)]),
            ["x", "y"],
        ),
        (({"racks": {"x": "n[1-3]", "y": "n[3-4]"}}, ["n1", "n4"]), ["x", "y"]),
        (({"slurm_addr": True}, "ab", [slurm("top.l1.a.site.org"), slurm("l2.b", "switch.node")]), ["l1", "l2"]),
        (({"rack_env": "RACK"}, "ab", [{"RACK": "east"}, {"RACK": "west"}]), ["east", "west"]),
    ],
)
def test_racks(arguments, expected):
    assert racks(*arguments) == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"racks": {"x": "n[01-02]"}}, ["n1"]), "host n1 is in no rack"),
        (({"racks": {"x": "n[1-3]", "y": "n[3-4]"}}, ["n1", "n3"]), "host n3 is in two racks: x and y"),
        (({"racks": {"x": "n[1-"}}, ["n1"]), "cannot read the host list"),
        (({"racks": {"x": "n[1-9999]x[1-9999]"}}, ["n1"]), "past the limit"),
        (({"slurm_addr": True}, "a", [slurm("a", "node")]), "host a is in no rack"),
        (({"rack_env": "RACK"}, "a"), "host a is in no rack: RACK was not set"),
        (({"rack_env": "RACK"}, "aa", [{"RACK": "x"}, {"RACK": "y"}]), "host a is in two racks"),
        (({"ranks_per_rack": 2, "hosts_per_rack": 2}, "a"), "keep one"),
    ],
)
def test_faults_name_the_host(arguments, cause):
    with pytest.raises(InputError, match=cause):
        racks(*arguments)


def test_slurms_file_is_read_beside_the_config(tmp_path):
    lines = "# site\r\nSwitchName=top Switches=s[0-1]\r\nswitchname=s0 NODES=d[0-5] # a\r\nBlockName=b1 \\\r\n Nodes=e1"
    (tmp_path / "topology.conf").write_bytes(lines.encode())
    (tmp_path / "c.yaml").write_text("topology: {slurm_conf: topology.conf}")
    assert load_config(tmp_path / "c.yaml").topology.racks == {"s0": "d[0-5]", "b1": "e1"}
