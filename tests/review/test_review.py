"""The review page in headless Chromium, its server's guards, and the fate of the corrections."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import threading
from http.client import HTTPConnection

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait
from surveys import crosshole, gathers_for, gradient_times

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.io.records.load import write_records
from torchtomo.io.results.folder import stored_reading
from torchtomo.review.server import Server
from torchtomo.review.session import Review

NAME = "<b>shots.sgy"
QUICK = ["--cell-size", "2", "--iterations", "2"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, survey = tmp_path_factory.mktemp("review"), crosshole(12)
    gathers = gathers_for(survey, gradient_times(survey), shots=12)
    gathers[7].traces[2:5, 10] = float("nan")
    write_records(gathers, folder / NAME)
    assert main(["run", str(folder / NAME), "-o", str(folder / "line"), *QUICK]) == 0
    return folder


@pytest.fixture
def line(finished, tmp_path):
    return shutil.copytree(finished / "line", tmp_path / "line")


@pytest.fixture
def server(finished, line):
    with Server(Review(line / "picks.csv", tt.read_records(finished / NAME))) as running:
        threading.Thread(target=running.serve_forever).start()
        yield running
        running.shutdown()


def rows(path):
    with path.open() as file:
        return {int(row["trace"]): row for row in csv.DictReader(file)}


def ask(server, method, path, body=None, **headers):
    connection = HTTPConnection("127.0.0.1", server.server_port, timeout=30)
    connection.request(method, path, body, headers)
    return connection.getresponse().status


def test_move_drag_reject_undo_save_and_reload(server, browser, line):
    def wait_for(name, text):
        WebDriverWait(browser, 30).until(lambda _: text in browser.find_element("id", name).text)

    def press(*keys):
        ActionChains(browser).send_keys(*keys).perform()

    before = {path.name: path.read_bytes() for path in line.iterdir()}
    browser.get(server.url)
    wait_for("status", "0 saved")
    assert browser.find_element("css selector", "nav button").text.startswith(
        f"{NAME}\nsource at 0, 0, -15\n"
    )
    canvas = browser.find_element("id", "plot")

    ActionChains(browser).move_to_element_with_offset(canvas, 60, 20).click().perform()
    wait_for("trace", "Trace 90 ")
    shown_ms = float(browser.find_element("id", "trace").text.split("corrected to ")[1].split()[0])
    ActionChains(browser).move_to_element_with_offset(
        canvas, -300, 0
    ).click_and_hold().move_by_offset(135, 30).release().perform()
    wait_for("status", "4 not saved")
    press("u")
    wait_for("status", "1 not saved")
    press(Keys.LEFT * 9, "r", Keys.RIGHT, Keys.DOWN, "v", "+", "s")
    wait_for("status", "3 saved")

    saved, automatic = rows(line / "picks.corrections.csv"), rows(line / "picks.csv")
    assert float(saved[90]["time_s"]) == pytest.approx(shown_ms / 1000, rel=1e-3)
    assert saved[84]["accepted"] == "0"
    assert float(saved[85]["time_s"]) - float(automatic[85]["time_s"]) == pytest.approx(
        1.2e-5, rel=0.2
    )
    assert {p.name: p.read_bytes() for p in line.iterdir() if "corrections" not in p.name} == before

    browser.refresh()
    wait_for("status", "3 saved")
    wait_for("trace", "rejected: by you")
    browser.find_element("id", "low").send_keys("99999", Keys.TAB)
    wait_for("status", "Nyquist")


def test_the_server_needs_its_token_and_its_own_host_name(server, line):
    good = f"/{server.token}/"
    assert server.server_address[0] == "127.0.0.1"
    assert ask(server, "GET", good + "survey") == 200
    assert (
        ask(server, "GET", "/survey")
        == ask(server, "POST", "/wrong/corrections", '{"0": 1}')
        == 403
    )
    assert ask(server, "GET", good + "survey", Host="elsewhere.test") == 403
    assert ask(server, "GET", good + "../session.py") == 404
    for body in ('{"9999": 1}', '{"0": "=1+1"}', '{"0": NaN}', "[1]", "{"):
        assert ask(server, "POST", good + "corrections", body) == 400
    assert not (line / "picks.corrections.csv").exists()


def test_corrections_win_in_a_later_run_and_feed_invert(finished, server, line, cli):
    for changes in ({"5": 0.0123, "6": None}, {"86": 0.0087, "7": 0.5}, {"7": "automatic"}):
        assert ask(server, "POST", f"/{server.token}/corrections", json.dumps(changes)) == 200
    cli("invert", line / "picks.csv", "-o", line.parent / "again", *QUICK)
    cli("run", finished / NAME, "-o", line, *QUICK)
    for folder in (line.parent / "again", line):
        table = rows(folder / "picks.csv")
        assert [trace for trace, row in table.items() if row["corrected"] == "1"] == [5, 6, 86]
        assert [(table[k]["time_s"], table[k]["used"]) for k in (5, 86)] == [
            ("0.0123", "1"),
            ("0.0087", "1"),
        ]
        assert (table[6]["used"], table[6]["reason"]) == ("0", "rejected in review")
    assert tt.read_picks(line / "picks.corrections.csv").time.nansum() == pytest.approx(0.021)
    assert stored_reading(line.parent / "again" / "picks.csv")["records"] == [str(finished / NAME)]


def test_the_command_finds_the_records_of_a_result(line):
    words = [sys.executable, "-m", "torchtomo", "review", line, "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            _, _, host, token, _ = process.stdout.readline().split("/")
            connection = HTTPConnection(host, timeout=30)
            connection.request("GET", f"/{token}/survey")
            assert len(json.load(connection.getresponse())["gathers"]) == 12
        finally:
            process.send_signal(signal.SIGTERM)
