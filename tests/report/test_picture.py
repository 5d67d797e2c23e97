from xml.etree import ElementTree

from chainfit import plan
from chainfit.report.page import plan_picture
from tests.builders import ROOT, chain, cluster, function, host, run_chainfit

COMMAND = "plan examples/web-shield.yaml --inventory examples/clusters/fragmented.yaml -o svg"


def test_the_picture_in_the_readme_is_current():
    assert "](docs/plan.svg)" in (ROOT / "README.md").read_text()
    is_current = run_chainfit(*COMMAND.split()).stdout == (ROOT / "docs/plan.svg").read_text()
    assert is_current, f"chainfit {COMMAND} > docs/plan.svg"


def test_a_picture_is_well_formed_whatever_the_names_and_without_any_chain():
    snapshot = cluster(host("<a>&", 4, rack="</svg>"))
    placed = ElementTree.fromstring(plan_picture(plan(snapshot, [chain("c", function("f"))])))
    assert {"<a>&", "</svg>", "f · 1"} <= set(placed.itertext())
    empty = ElementTree.fromstring(plan_picture(plan(snapshot, [chain("c", function("f", 9))])))
    assert "0 of 1 chain placed" in empty.itertext()
