"""The page as headless Chromium lays it out."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from random import Random

import pytest

from chainfit import Settings, consolidate, plan
from chainfit.report.page import plan_page, status_page
from tests.builders import chain, cluster, function, host, running
from tests.cases import lightly_used

pytestmark = pytest.mark.lab

FLAGS = ["headless", "dump-dom", "window-size=1280,900", "no-first-run"] + [
    f"disable-{part}"
    for part in ("gpu", "quic", "sync", "background-networking", "component-update")
]
HOSTILE = """<img src=x onerror="document.title='run'"> & {{ 7*7 }} </svg></style>"""
PROBE = """<script>
const all = selector => [...document.querySelectorAll(selector)];
const widths = selector => all(selector).map(e => Math.round(e.getBoundingClientRect().width));
document.body.dataset.seen = JSON.stringify({
  text: document.body.textContent.replace(/\\s+/g, " ").slice(0, 20000),
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  height: document.documentElement.scrollHeight,
  bars: all(".racks .bar").length, scarce: all(".racks .bar.scarce").length,
  firstBar: [widths(".racks .bar")[0], widths(".racks .others")[0]],
  boxes: all("svg .box").length, curves: all("svg path").length, moves: all(".moves tr").length,
  spilling: all("details[open] .box").filter(e => e.getBBox().width > 109).length,
  drawings: all("svg").length, shown: all("svg").filter(e => e.checkVisibility()).length,
  failed: all(".racks .bar.failed").length,
  foreign: all("img, iframe, link, [src], [href]").length,
});
</script>"""


@pytest.fixture
def look(tmp_path):
    def look(page):
        """The page forbids scripts, so the probe goes into a copy without that rule."""
        assert "<script" not in page
        (tmp_path / "page.html").write_text(re.sub(r"<meta http-equiv[^>]*>", "", page) + PROBE)
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        assert chromium, "these tests need Chromium on the PATH"
        flags = [*FLAGS, *(["no-sandbox"] if os.geteuid() == 0 else [])]
        command = [
            chromium,
            *(f"--{flag}" for flag in flags),
            f"--user-data-dir={tmp_path / 'profile'}",
        ]
        dom = subprocess.run(
            [*command, (tmp_path / "page.html").as_uri()],
            capture_output=True,
            text=True,
            check=True,
            timeout=300,
        ).stdout
        return json.loads(html.unescape(re.search(r'data-seen="([^"]*)"', dom)[1]))

    return look


def test_a_plan_shows_hosts_chains_and_rejections_and_names_stay_text(look):
    hosts = [
        host(f"h{i}", 10, used={"cpu": used}, rack=HOSTILE) for i, used in enumerate([5, 9, 9, 7])
    ]
    split = chain(
        "split",
        function("a-function-with-a-long-name", 8, maxInstances=2),
        function("b"),
        ingress={"at": ["h0"]},
    )
    picky = chain("picky", function("f", hostSelector={HOSTILE: "x"}))
    result = plan(cluster(*hosts, host(HOSTILE, 4, rack=HOSTILE)), [split, picky])
    seen = look(plan_page(result))
    scarce = sum(len(s.scarce_hosts(result.band)) for s in (result.before, result.after))
    assert (seen["bars"], seen["scarce"], seen["boxes"], seen["curves"]) == (10, scarce, 4, 4)
    assert seen["firstBar"][1] == pytest.approx(seen["firstBar"][0] / 2, abs=1)
    assert f"f needs a host with {HOSTILE}=x" in seen["text"]
    assert (seen["foreign"], seen["overflow"], seen["spilling"]) == (0, 0, 0)


def test_a_consolidation_lists_its_moves(look):
    result = consolidate(lightly_used(1))
    seen = look(plan_page(result))
    assert seen["moves"] == len(result.migrations) + 1
    assert f"{len(result.released_hosts)} hosts freed" in seen["text"]
    assert seen["drawings"] == 2 * len({move.chain for move in result.migrations})


def test_a_thousand_busy_hosts_fit_a_few_screens_with_the_unhealthy_chains_drawn_first(look):
    hosts = [host(f"h{i}", 4, rack=f"r{i // 20}") for i in range(1000)]
    (model,) = running(cluster(*hosts), chain("c", function("a"), function("b"))).chains

    def on_host(number):
        instances = tuple(i._replace(host=f"h{number // 2}") for i in model.instances)
        renamed = chain(f"c{number}", function("a"), function("b"))
        return replace(model, chain=renamed, instances=instances)

    hosts[7]["notReady"] = True
    snapshot = replace(cluster(*hosts), chains=tuple(map(on_host, range(2000))))
    seen = look(status_page(snapshot, Settings().scarce_band))
    assert "2 down, 1,998 healthy" in seen["text"]
    assert (seen["drawings"], seen["shown"], seen["failed"], seen["overflow"]) == (2000, 2, 1, 0)
    assert seen["height"] < 4 * 900


@pytest.mark.parametrize("racks", [1, 250])
def test_five_thousand_hosts_fit_a_few_screens(look, racks):
    chance = Random(1)
    hosts = (
        host(f"h{i}", 16, used={"cpu": chance.randint(0, 16)}, rack=f"r{i % racks}")
        for i in range(5000)
    )
    seen = look(status_page(cluster(*hosts), Settings().scarce_band))
    assert (seen["bars"], seen["overflow"]) == (5000, 0)
    assert seen["height"] < 10 * 900
