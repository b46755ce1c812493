import pytest

from spectra_torch.config.backends import PolatisConfig
from spectra_torch.fabric import BackendError
from spectra_torch.fabric.drivers.restconf import Device
from tests.fabric.servers import Polatis, polatis_backend

FORWARD, BACKWARD = {1: 11, 2: 10, 3: 9}, {1: 9, 2: 12, 3: 11}


@pytest.fixture
def switch(serve):
    stand_in = serve(Polatis)
    config = PolatisConfig.model_validate(polatis_backend([stand_in]))
    device = Device(config, config.switches[0])
    yield stand_in, device
    device.close()
    assert stand_in.violations == []


def methods(stand_in):
    return [method for method, *_ in stand_in.requests if method != "GET"]


def test_a_changes_additions_are_one_patch_that_leaves_other_tenants_alone(switch):
    stand_in, device = switch
    device.set(FORWARD)
    device.set(BACKWARD)
    assert methods(stand_in) == ["PATCH", "DELETE", "DELETE", "DELETE", "PATCH"]
    assert stand_in.up() == BACKWARD | {8: 16}


@pytest.mark.parametrize("status", [405, 501, 200])
def test_a_switch_that_refuses_or_ignores_a_patch_is_not_sent_another(switch, status):
    stand_in, device = switch
    stand_in.patch_status = status
    device.set(FORWARD)
    device.set(BACKWARD)
    assert methods(stand_in) == ["PATCH"] + ["PUT"] * 3 + ["DELETE"] * 3 + ["PUT"] * 3
    assert stand_in.up() == BACKWARD | {8: 16}


def test_an_empty_list_may_not_be_found(switch):
    stand_in, device = switch
    stand_in.circuits.clear()
    assert device.read() == {}
    device.set({1: 11})
    device.set(FORWARD)
    assert (methods(stand_in), stand_in.up()) == (["PATCH", "PUT", "PATCH"], FORWARD)


@pytest.mark.parametrize("status", [404, 409])
def test_a_circuit_that_is_gone_already_is_no_fault(switch, status):
    stand_in, device = switch
    device.set(FORWARD)
    stand_in.missing_status = status
    del stand_in.circuits[1]
    device.set({})
    assert stand_in.up() == {8: 16}


def test_a_delete_that_really_conflicts_is_a_fault(switch):
    stand_in, device = switch
    device.set(FORWARD)
    stand_in.script = [(409, {})]
    with pytest.raises(BackendError, match="port 1 goes to 11, and should go to nothing"):
        device.set({})
