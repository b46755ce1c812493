import pytest

from spectra_torch.config.hostlists import racks_by_host, racks_in_slurm_file
from spectra_torch.config.loading import load_config
from spectra_torch.errors import InputError

TREE = """
- topology: other
  flat: true
- topology: ours
  cluster_default: true
  tree:
    switches:
      - {switch: top, children: "a,b"}
      - {switch: a, nodes: "n[0-3]"}
      - {switch: b, nodes: "n[4-7]"}
"""
SAME = {
    "scontrol": "SwitchName=a Level=0 LinkSpeed=1 Nodes=n[0-3]\nSwitchName=b Level=0 Nodes=n[4-7] Switches=(null)\n"
    "SwitchName=top Level=1 LinkSpeed=1 Nodes=n[0-7] Switches=a,b\n",
    "blocks": "BlockName=a BlockIndex=0 Nodes=n[0-3] BlockSize=4\nBlockName=b Nodes=n[4-7]\nBlockName=spare\n"
    "AggregatedBlock=a,b BlockIndex=2 Nodes=n[0-7] BlockSize=8\nBlockSizes=4,8",
    "include": "SwitchName=a Nodes=n[0-3]\n  include pods/second.conf # the rest",
    "rails": "SwitchName=a Nodes=n[0-3]\nSwitchName=a2 Nodes=n0,n[1-3]\nSwitchName=b Nodes=n[4-7]",
    "continued": 'SwitchName = a \\  # why\n  Nodes = "n[0-3]"\n# not continued \\\nSwitchName=b Nodes=n[4-\\\n7]',
    "tree": TREE,
    "yaml blocks": "---\n- topology: t\n  block:\n    blocks:\n    - block: a\n      nodes: n[0-3]\n"
    "    - block: b\n      nodes: n[4-7]",
}


def racks_of(folder, text, name="topology.conf"):
    (folder / "pods").mkdir()
    (folder / "pods" / "second.conf").write_text("SwitchName=b Nodes=n[4-7]")
    (folder / name).write_text(text)
    return load_config({"topology": {"slurm_conf": str(folder / "topology.conf")}}).topology.racks


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_same_racks(tmp_path, name):
    assert racks_of(tmp_path, SAME[name]) == {"a": "n[0-3]", "b": "n[4-7]"}


def test_a_topology_yaml_overrides_its_conf(tmp_path):
    (tmp_path / "topology.conf").write_text("SwitchName=old Nodes=n[0-7]")
    assert list(racks_of(tmp_path, TREE, "topology.yaml")) == ["a", "b"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("SwitchName=b Node=n4", "unknown key 'Node': did you mean 'nodes'"),
        ("SwitchName b Nodes n4", "cannot read 'SwitchName b Nodes n4'"),
        ("SwitchName=b Nodes=n4, n5", "cannot read 'n5'"),
        ("Nodes=n4", "its nodes have no SwitchName"),
        ("SwitchName=b", "the switch has neither"),
        ("SwitchName=a Nodes=n4", "a is defined twice"),
        ("SwitchName=b Nodes=n[7-", "cannot read the host list"),
        ("SwitchName=b Nodes=n[1-99999999999]", "the topology is past the limit"),
        ("Include absent.conf", "cannot read .*absent.conf"),
        ("Include topology.conf", ".* includes itself"),
    ],
)
def test_a_line_that_cannot_be_read_is_named(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"topology.conf, line 3: {cause}"):
        racks_of(tmp_path, f"SwitchName=a \\\n Nodes=n[0-3]\n{line}\n")


@pytest.mark.parametrize("hosts", ["g[1-99999999]", "g[1-999]x[1-999]", "a[1-150000],b[1-150000]"])
def test_a_host_list_is_sized_before_it_is_expanded(monkeypatch, hosts):
    monkeypatch.setattr("ClusterShell.NodeSet.NodeSet", None)
    with pytest.raises(InputError, match="past the limit of 200,000 hosts"):
        load_config({"topology": {"racks": {"a": hosts}}})


def test_a_range_may_outgrow_its_padding():
    assert set(racks_by_host({"a": "gpu[01-128]"})) == {f"gpu{number:02}" for number in range(1, 129)}


def test_a_quoted_false_is_false_and_a_switch_cannot_have_both_nodes_and_switches(tmp_path):
    entry = "- {{topology: {0}, cluster_default: {1}, tree: {{switches: [{{switch: {0}, nodes: n1}}]}}}}\n"
    (tmp_path / "t.yaml").write_text(entry.format("a", "'false'") + entry.format("b", "true"))
    assert racks_in_slurm_file(tmp_path / "t.yaml") == {"b": "n1"}
    (tmp_path / "t.conf").write_text("SwitchName=s0 Nodes=n[0-3] Switches=s1\nSwitchName=s1 Nodes=n[4-7]")
    with pytest.raises(InputError, match="line 1: the switch has both"):
        racks_in_slurm_file(tmp_path / "t.conf")
