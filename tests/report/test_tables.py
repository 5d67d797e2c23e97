from chainfit import Settings, plan
from chainfit.report.plan_table import plan_lines
from chainfit.report.status_table import status_lines
from tests.builders import chain, cluster, function, host


def text(lines):
    return "\n".join(line.plain for line in lines)


def test_names_neither_style_the_text_nor_drive_the_terminal():
    snapshot = cluster(host("[bold]x[/]", 4, taints=[{"key": "\x1b[2J"}]))
    assert "[bold]x[/]" in text(status_lines(snapshot, Settings().scarce_band))
    assert r"its hosts: \x1b[2J" in text(plan_lines(plan(snapshot, [chain("c", function("f"))])))
