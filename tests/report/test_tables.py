from chainfit import Settings, plan
from chainfit.report.tables import plan_lines, status_lines
from tests.builders import chain, cluster, function, host, running


def text(lines):
    return "\n".join(line.plain for line in lines)


def test_names_neither_style_the_text_nor_drive_the_terminal():
    snapshot = cluster(host("[bold]x[/]", 4, taints=[{"key": "\x1b[2J"}]))
    assert "[bold]x[/]" in text(status_lines(snapshot, Settings().scarce_band))
    assert r"its hosts: \x1b[2J" in text(plan_lines(plan(snapshot, [chain("c", function("f"))])))


def test_a_change_says_which_instances_are_new_moved_or_resized():
    snapshot = running(cluster(3, 4), chain("c", function("a"), function("b", 2)))
    changed = chain("c", function("a", 2), function("b", 4), function("d"))
    rows = [
        line.split(maxsplit=3)
        for line in text(plan_lines(plan(snapshot, [changed]))).splitlines()[3:6]
    ]
    assert [row[3] for row in rows] == ["resized, restarts", "moves from h0, restarts", "new"]
