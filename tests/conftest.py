import gc
import os
import shutil

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings
from selenium import webdriver

from torchtomo.cli import main
from torchtomo.cli.own_process import OBJECTS_BETWEEN_COLLECTIONS

pytest_plugins = ["known_results"]  # its fixtures
matplotlib.use("agg")
# The cores are shared out among the test processes already, and among the ones that they start.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
# As in the command: searching torch's million objects for cycles is time lost.
gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return torch.device(request.param)


class Command:
    """Runs `torchtomo` in this process."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *words):
        status = main([str(word) for word in words])
        printed = self.capsys.readouterr()
        assert status == 0, printed.err
        return printed

    def refuses(self, *words):
        status = main([str(word) for word in words])
        message = self.capsys.readouterr().err
        assert status != 0
        assert message.lower().count("error:") == 1
        return message


@pytest.fixture
def cli(capsys):
    return Command(capsys)


@pytest.fixture
def browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "needs Debian's chromium and chromium-driver"
        )
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (
        "--headless=new",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--window-size=1200,800",
    ):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver
