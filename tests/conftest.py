import os
import runpy
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from unmix_torch.devices import available_devices

DEVICE_FIXTURES = ("device", "second_device")

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--standin", action="store_true", help="run the tests that take a device on a stand-in for a GPU")


def pytest_configure(config):
    if config.getoption("standin"):
        config.standin = runpy.run_path(str(Path(__file__).parent / "devices/standin.py"))["register"]()


def pytest_generate_tests(metafunc):
    """`device` is each device that is present, and `second_device` each but the CPU."""
    is_standin = metafunc.config.getoption("standin")
    names = ["standin:0"] if is_standin else [str(device) for device in available_devices()]
    for fixture, chosen in {"device": names, "second_device": [name for name in names if name != "cpu"]}.items():
        if fixture in metafunc.fixturenames:
            metafunc.parametrize(fixture, [torch.device(name) for name in chosen], ids=chosen, scope="session")


def pytest_collection_modifyitems(config, items):
    """With the stand-in, only the tests that take a device run; those of a second device run only if there is one."""

    def is_wanted(item):
        devices = [getattr(item, "callspec", None) and item.callspec.params.get(name) for name in DEVICE_FIXTURES]
        has_device = any(isinstance(device, torch.device) for device in devices)
        return has_device if config.getoption("standin") or "second_device" in item.fixturenames else True

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("UNMIX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the scenes and captures in $UNMIX_DATA")
    return Path(folder).resolve()
