import json
import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from holdstill import InputError
from holdstill.raw.assembly import assemble
from holdstill_gadgets import request
from holdstill_gadgets.own_folder import own_folder
from holdstill_gadgets.request import LiveSettings
from holdstill_gadgets.session import Session
from holdstill_gadgets.wire import BrokenStreamError, Kind, Wire
from tests.gadgets.peers import header, node, stream
from tests.scans import editable

ROOT = Path(__file__).parents[2]
fuzzed = settings(max_examples=400, deadline=None, derandomize=True, database=None)


class Replayed:
    """A socket that holds these bytes."""

    def __init__(self, content):
        self._rest = memoryview(content)

    def recv(self, n_bytes):
        part, self._rest = self._rest[:n_bytes], self._rest[n_bytes:]
        return bytes(part)

    def sendall(self, _):
        pass


@fuzzed
@given(st.lists(st.tuples(st.sampled_from(Kind), st.binary(max_size=40), st.integers(0, 1100)), max_size=4))
def test_any_bytes_end_in_a_broken_stream(parts):
    wire = Wire(Replayed(b"".join(struct.pack("<H", kind) + body + bytes(n_zeros) for kind, body, n_zeros in parts)))
    with pytest.raises(BrokenStreamError):
        list(iter(wire.read, None))


def short_stream():
    raw = editable("walk", 1)
    raw.keep(slice(30, None))
    raw.samples = [each[:2, 32:48] for each in raw.samples]
    raw.heads["center_sample"] = 8
    return stream(raw, method="arc"), len(node(method="arc") + header(raw))


GOOD, OPENING = short_stream()
IN_A_HEAD = st.builds(lambda line, byte: OPENING + 598 * line + byte, st.integers(0, 45), st.integers(0, 345))


@fuzzed
@given(
    st.lists(
        st.tuples(st.integers(0, OPENING) | IN_A_HEAD, st.integers(0, 255) | st.sampled_from(b"0123456789")),
        min_size=1,
        max_size=4,
    )
)
def test_a_damaged_scan_is_read_or_refused_with_a_cause(changes):
    content = bytearray(GOOD)
    for place, value in changes:
        content[place] = value
    session = Session(Wire(Replayed(content)), LiveSettings(), own_folder)
    try:
        session.receive()
        plan = session.plan()
        outcomes = [assemble(plan, image)[0].lines.size for image in plan.images] if plan else [1]
    except InputError as error:
        outcomes = [len(str(error))]
    assert all(outcomes)


@fuzzed
@given(
    st.dictionaries(
        st.sampled_from([*LiveSettings.model_fields, "other"]),
        st.none() | st.booleans() | st.floats() | st.text() | st.lists(st.integers(), max_size=1),
    )
)
def test_any_json_gives_settings_or_names_the_fault(parameters):
    try:
        outcome = request.merged(LiveSettings(), request.from_json(json.dumps({"parameters": parameters}).encode()))
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, LiveSettings) or any(name in outcome for name in parameters)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_chains_in_both_property_forms(encoding):
    chain = (ROOT / "chains" / "holdstill.xml").read_text()
    nested = chain.replace(
        "</configuration>", "<property><name>workers</name><value> 2 </value></property></configuration>", 1
    )
    assert request.from_chain(nested.encode(encoding)) == {"method": "hybrid", "workers": "2"}
    assert not request.is_external_node(nested.encode(encoding))
    with pytest.raises(InputError, match="twice"):
        request.from_chain(nested.replace("workers", "method").encode(encoding))


def test_chains_install_and_spare_an_edited_one(tmp_path, run):
    assert run("holdstill", "chains", "--install", tmp_path)[0] == 0
    assert sorted(path.stem for path in tmp_path.iterdir()) == [
        "holdstill",
        "holdstill_connect",
        "holdstill_distributed",
        "holdstill_distributed_stacks",
    ]
    (tmp_path / "holdstill.xml").write_text("mine")
    assert (run("holdstill", "chains", "--install", tmp_path)[0], (tmp_path / "holdstill.xml").read_text()) == (
        2,
        "mine",
    )


def test_the_manual_lists_every_setting():
    manual = (ROOT / "docs" / "settings.md").read_text()
    assert [name for name in LiveSettings.model_fields if f"`{name}`" not in manual] == []
