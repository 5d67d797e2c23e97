"""What is wrong gets file, line, field and advice, all at once."""

import json
import re
from textwrap import dedent

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from chainfit import InputError, load_chains, load_settings, parse_chain
from chainfit.files.inventory import load_inventories
from chainfit.files.text import MAX_DOCUMENT_BYTES, Text
from chainfit.simulation.trace import read_trace
from tests.builders import EXAMPLES, chain_document, function, inventory_document, link


@pytest.fixture
def faults_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def faults_of(content, read=load_chains):
        if isinstance(content, dict):
            content = json.dumps(content, indent=1)
        (tmp_path / "f").write_bytes(
            content if isinstance(content, bytes) else dedent(content).encode()
        )
        with pytest.raises(InputError) as caught:
            read(tmp_path.joinpath("f").relative_to(tmp_path))
        return caught.value.faults

    return faults_of


def assert_faults(faults, *patterns):
    assert len(faults) == len(patterns), faults
    for fault, pattern in zip(faults, patterns, strict=True):
        assert re.search(pattern, fault), fault


def test_all_faults_of_a_chain_come_at_once(faults_of):
    text = """\
        apiVersion: chainfit.io/v1alpha1
        kind: ServiceChain
        metadata: {name: Web}
        spec:
          bandwidth: 100MB/s
          spread: hosts
          functions:
            - name: a
              image: x
              cpu: -1
              cpu: 2
              perInstance: {memory: 512m}
              maxInstance: 2
            - name: a
              cpu: 1
              trafficRatio: .nan
              after: [b]
        """
    assert_faults(
        faults_of(text),
        r"^f:3: metadata.name: .*lower-case",
        r"^f:5: spec.bandwidth: .*800Mbps",
        r"^f:6: spec.spread: .*did you mean 'host'",
        r"^f:10: spec.functions\[0\].cpu: .*negative",
        r"^f:11: spec.functions\[0\].cpu: is already given on line 10",
        r"^f:12: spec.functions\[0\].perInstance.memory: .*512Mi",
        r"^f:13: spec.functions\[0\].maxInstance: .*did you mean 'maxInstances'",
        r"^f:14: spec.functions\[1\].name: .*twice",
        r"^f:14: spec.functions\[1\].image: is required",
        r"^f:16: spec.functions\[1\].trafficRatio: expected a",
        r"^f:17: spec.functions\[1\].after\[0\]: no function is named 'b'",
    )


def test_json_faults_have_lines_too(faults_of):
    text = json.dumps(chain_document("a", function("f", "lots")), indent="\t")
    line = text[: text.index("lots")].count("\n") + 1
    assert_faults(faults_of(text.encode()), rf"^f:{line}: spec.functions\[0\].cpu")
    doubled = text.replace('"lots"', '1, "cpu": 2').encode()
    assert_faults(faults_of(doubled), rf"^f:{line}: .*already given")


@pytest.mark.parametrize(
    ("functions", "spec", "pattern"),
    [
        (
            [function("a", after=["b"]), function("b", after=["a"])],
            {"order": "flexible"},
            "cycle: a -> b -> a",
        ),
        ([function("a", after=["b"]), function("b")], {}, "order: flexible"),
        ([function("a", packetTime="1us") | {"cpu": 1}], {}, "keep one"),
        ([{"name": "a", "image": "x"}], {}, "needs cpu"),
        ([function("a", minInstances=3, maxInstances=2)], {}, "raise it to 3"),
        ([function("a", maxInstances=10**6)], {}, "at most 128"),
        ([function("a", perInstance={"pods": 1})], {}, "remove pods"),
        ([function("a", perInstance={"ram": "1Gi"})], {}, "did you mean 'memory'"),
        ([function("a", hostSelector={"dpdk": None})], {}, "is empty"),
        ([function(f"f{i}") for i in range(129)], {}, "limit of 128"),
        ([], {}, "at least 1"),
        ([function(f"f{i}", maxInstances=128) for i in range(9)], {}, "limit of 1024"),
        (
            [function("a")],
            {"egress": [{"at": ["x"], "share": 0.5}, {"at": ["y"], "share": 0.2}]},
            "add up to 0.7",
        ),
    ],
)
def test_a_chain_that_makes_no_sense_is_refused(faults_of, functions, spec, pattern):
    assert_faults(faults_of(chain_document("c", *functions, **spec)), pattern)


def test_two_chains_may_not_share_a_name(faults_of):
    text = json.dumps(chain_document("c", function("a")))
    assert_faults(
        faults_of(f"{text}\n{text}"), "^f:2: metadata.name: 'c' is already defined at f:1"
    )


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (b"kind: ServiceChain\nspec:\n\tbandwidth: 1G\n", "^f:3: .*tabs"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "text file"),
        (b"kind: Inventory\n", "is Inventory, but ServiceChain"),
        (b"just words", "expected a ServiceChain"),
        (b"# nothing\n", "no ServiceChain"),
        (b"a: !!python/object/apply:os.getcwd []", "tag"),
        (b"a: &loop [*loop]", "complete &loop"),
        (b"a: " + b"[" * 50_000, "limit of 64"),
        (b'{"a":' * 100 + b"1" + b"}" * 100, "limit of 64"),
        (
            b"a0: &a0 [x]\n"
            + b"".join(b"a%d: &a%d [%s]\n" % (i + 1, i + 1, b"*a%d," % i * 9) for i in range(12)),
            "aliases expand",
        ),
        (
            json.dumps(
                chain_document("c", function("a", image="Zürich")), ensure_ascii=False
            ).encode("cp1252"),
            "image: .*UTF-8",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_refused(faults_of, content, pattern):
    assert_faults(faults_of(content), pattern)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_DOCUMENT_BYTES + 1)
    with pytest.raises(InputError, match="limit of 32 MiB"):
        load_chains(tmp_path / "huge")


@pytest.mark.parametrize(
    ("spec", "pattern"),
    [
        (
            {"links": [link("h0", "h7")]},
            r"between\[1\]: 'h7' is no host and leads nowhere; did you mean 'h1'",
        ),
        ({"links": [link("here", "there")]}, "no host can reach"),
        ({"links": [link("h0", "h0")]}, "to itself"),
        ({"links": [link("h0", "h1"), link("h1", "h0")]}, "already linked"),
        ({"offers": [{"host": "h9", "image": "x"}]}, "'h9' is no host"),
        ({"hosts": [{"name": "a", "capacity": {"cpu": 1}}] * 2}, "used twice"),
        (
            {
                "hosts": [{"name": "a", "rack": "rack-A", "capacity": {"cpu": 1}}],
                "racks": [{"name": "rack-a"}],
            },
            "did you mean 'rack-a'",
        ),
        (
            {"hosts": [{"name": "a", "capacity": {"cpu": 1}, "used": {"memory": "1Gi"}}]},
            "has no capacity",
        ),
        ({"hosts": []}, "no hosts"),
    ],
)
def test_an_inventory_that_makes_no_sense_is_refused(faults_of, spec, pattern):
    assert_faults(
        faults_of(inventory_document(4, 4, **spec), lambda path: load_inventories([path])), pattern
    )


def test_settings_are_checked_like_the_rest(faults_of):
    assert_faults(
        faults_of("policy: sfcgt\nconsolidation:\n  maxMove: 3\n", load_settings),
        "^f:1: policy: .*'sfc-gt'",
        "^f:3: consolidation.maxMove: .*'maxMoves'",
    )


def test_a_trace_is_checked_to_its_end():
    def line(name, arrive, depart=9, cpu=1):
        return json.dumps(
            {"arrive": arrive, "depart": depart, "chain": chain_document(name, function("f", cpu))}
        )

    lines = [
        line("a", 2),
        line("b", 1),
        line("a", 3),
        line("c", 4, 3),
        line("d", 5, cpu="x"),
        line("e", 6)[:40],
    ]
    with pytest.raises(InputError) as caught:
        list(read_trace(Text("t", "\n".join(lines))))
    assert_faults(
        caught.value.faults,
        "^t:2: arrive: .*sort",
        "^t:3: chain.metadata.name: a is still in use",
        "^t:4: depart",
        r"^t:5: chain.spec.functions\[0\].cpu",
        "^t:6: not valid",
    )


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["name", "at", "x"]), inner)
    ),
    max_leaves=4,
)


@given(st.data(), ANYTHING)
def test_no_value_in_any_place_causes_anything_but_an_input_error(data, value):
    document = place = yaml.safe_load((EXAMPLES / "edge-video.yaml").read_text())
    while True:
        step = data.draw(
            st.sampled_from(list(place) if isinstance(place, dict) else range(len(place)))
        )
        if not isinstance(place[step], dict | list) or data.draw(st.integers(0, 4)) == 0:
            break
        place = place[step]
    place[step] = value
    try:
        chain = parse_chain(document)
    except InputError as error:
        assert error.faults
    else:
        assert parse_chain(chain.as_written()) == chain
