"""The settings that a peer asks for: in a chain's properties, the header's user parameters, or JSON."""

from __future__ import annotations

import difflib
import json
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

from pydantic import Field

from holdstill.errors import InputError
from holdstill.raw.header import Header, parse_xml
from holdstill.settings import Settings
from holdstill.spelling import folded, narrowed, respelled

FOREIGN_CHAIN = "the chain has no Holdstill node, so none of its properties were used"
UNKNOWN_CHAIN = "the chain's name is not one of Holdstill's, so no chain's properties were used"
FAILED = "Holdstill failed"  # begins an error that is not the scan's fault
NO_IMAGES = "a noise scan or prescan gives no images"
_NO_CHOICE = ("default", "openrecon")  # Gadgetron's client and Open Recon send these by themselves
_CHAINS = ("holdstill", "holdstill_connect", "holdstill_distributed", "holdstill_distributed_stacks", *_NO_CHOICE)
_PREFIX = re.compile(r"holdstill[\s_.-]*(.+)", re.IGNORECASE)
_CHOOSE_A_MODULE = ("config", "customconfig")  # FIRE's own parameters; Holdstill has one chain
_NODE_PARTS = ("execute", "connect", "configuration", "readers", "writers")
_MOST_NAMES = 20


class LiveSettings(Settings):
    """`Settings`, the form of the answer on the wire, and what is kept between scans."""

    integer_images: bool = Field(default=False, description="Send 12-bit integers, as scanners expect, not floats.")
    intensity_scale: float | None = Field(
        default=None, gt=0, description="Integer levels per raw unit; by default the scan's brightest pixel sets it."
    )
    upright_images: bool = Field(
        default=False, description="Turn the pixels as radiologists read them, for a scanner, which shows them as sent."
    )
    noise_folder: Path | None = Field(
        default=None, description="Where noise scans are kept for the scans that follow; by default a temporary folder."
    )
    verdict_as_text: bool = Field(default=False, description="Also send a direct client the verdict as a text message.")
    provisional_as_text: bool = Field(default=False, description="The same for each stack's provisional line.")


# A peer names no file on this machine, and has no say in its resources.
MACHINE_SETTINGS = (
    *(
        name
        for name, field in LiveSettings.model_fields.items()
        if Path in (field.annotation, *get_args(field.annotation))
    ),
    *("device", "workers"),
)


def from_chain(text: bytes) -> dict[str, str]:
    """The properties of an external node's configuration, or of Holdstill's node in a whole chain."""
    properties: dict[str, str] = {}
    for element in (element for configuration in _configurations(text) or () for element in configuration):
        name, value = _field(element, "name"), _field(element, "value")
        if element.tag != "property" or name is None or value is None:
            raise InputError(f'the chain has a <{element.tag}> where <property name="..." value="..."/> is expected')
        name = respelled(name, LiveSettings.model_fields)
        if properties.setdefault(name, value) != value:
            raise InputError(f"the chain sets {name!r} twice, to different values")
    return properties


def chain_notes(text: bytes) -> list[str]:
    """What to tell a peer whose chain, given by its name or its text, says nothing to Holdstill."""
    if b"<" in (text := narrowed(text)):
        return [FOREIGN_CHAIN] if _configurations(text) is None else []
    name = text.decode(errors="replace").strip().lower().removesuffix(".xml")
    return [UNKNOWN_CHAIN] if name and name not in _CHAINS else []


def parse_chain(text: bytes, what: str = "the chain") -> ET.Element:
    """The root, with the names of all elements and attributes in lower case."""
    plain = re.sub(rb"(?i)^\s*<\?xml[^>]*>", lambda declaration: declaration[0].lower(), narrowed(text))
    if b"\0" in text.rstrip(b"\0"):  # it was wide, and is UTF-8 now whatever it declares
        plain = re.sub(rb"^\s*<\?xml[^>]*>", b"", plain)
    root = parse_xml(plain, what)
    for element in root.iter():
        element.tag = element.tag.lower()
        element.attrib = {name.lower(): value for name, value in element.attrib.items()}
    return root


def is_bare(text: bytes) -> bool:
    """Whether this holds no element: a chain's name, or what <distributed> leaves of a node."""
    return b"<" not in re.sub(rb"(?i)<\?xml[^>]*>", b"", narrowed(text))


def _configurations(text: bytes) -> list[ET.Element] | None:
    """The elements that hold Holdstill's properties; None for a whole chain without its node."""
    if is_bare(text):
        return []
    root = parse_chain(text)
    if not _is_whole(text):
        return [root]
    externals = root.findall(".//external")
    ours = [
        each
        for each in externals
        if any(folded(_field(part, "name") or "") == "holdstillgadgets" for part in each.findall("execute"))
    ] or [each for each in externals if each.find("connect") is not None]
    if not ours:
        return None
    for part in ours[0]:
        if part.tag not in _NODE_PARTS:
            raise InputError(f"the chain's external node has a <{part.tag}>; properties belong in its <configuration>")
    return ours[0].findall("configuration")


def _field(element: ET.Element, name: str) -> str | None:
    """Gadgetron allows both an attribute and a child element."""
    text = element.get(name, element.findtext(name))
    return None if text is None else text.strip()


def _is_whole(text: bytes) -> bool:
    """Told without parsing, as the peer of a malformed chain must get its error in the right form too."""
    bare = re.sub(rb"(?s)<!--.*?(?:-->|\Z)", b"", narrowed(text))
    return bool(re.search(rb"(?i)<(?:\w+:)?(?:stream|gadgetronStreamConfiguration)\b", bare))


def is_external_node(text: bytes) -> bool:
    """Whether this configuration comes from Gadgetron itself, which sends only the node's own part, or nothing."""
    return not _is_whole(text) and (b"<" in text or not text.strip())


def from_header(header: Header) -> dict[str, str]:
    """User parameters such as ``holdstill_method``: the only settings that survive distribution."""
    return {match[1]: value for name, value in header.user_parameters.items() if (match := _PREFIX.fullmatch(name))}


def from_json(text: bytes) -> dict[str, Any]:
    """The `parameters` of FIRE's JSON; any other text asks for nothing."""
    document = narrowed(text).decode(errors="replace").strip()  # another code page can only be in others' parameters
    if not document.startswith("{"):
        return {}
    try:
        parts = {folded(name): part for name, part in json.loads(document).items()}
    except (ValueError, RecursionError) as error:
        raise InputError(f"the parameters are not valid JSON: {error}") from None
    parameters = parts.get("parameters") or {}
    if not isinstance(parameters, dict):
        raise InputError("the JSON's parameters must be an object")
    return {name: value for name, value in parameters.items() if _asks_for_something(folded(name), value)}


def _asks_for_something(name: str, value: Any) -> bool:
    """A number on a scanner's card cannot be left empty, so a train length of 0 stands for none."""
    if name == "echotrainlength" and re.fullmatch(r"0(\.0*)?", str(value).strip()):
        return False
    return name not in _CHOOSE_A_MODULE and value != ""


def unknown(names: Iterable[str]) -> list[str]:
    """Those that are no setting's."""
    return [name for name in names if respelled(name, LiveSettings.model_fields) not in LiveSettings.model_fields]


def unknown_notes(names: Iterable[str], source: str) -> list[str]:
    """A note for each name that is no setting's. Values stay out, as they may identify a patient."""
    strangers = unknown(names)
    notes = [f"unknown setting {name[:64]!r} in {source} was ignored{_hint(name)}" for name in strangers[:_MOST_NAMES]]
    more = len(strangers) - _MOST_NAMES
    return [*notes, f"{more} more unknown settings in {source} were ignored"] if more > 0 else notes


def refuse_misspelt(properties: Iterable[str]) -> None:
    """A chain is written by hand for Holdstill, and a slip in it would change every scan that follows."""
    if faults := [
        f"unknown setting {name!r} in the chain{hint}" for name in unknown(properties) if (hint := _hint(name))
    ]:
        raise InputError("; ".join(faults))


def _hint(name: str) -> str:
    known = {folded(each): each for each in LiveSettings.model_fields}
    close = difflib.get_close_matches(folded(name[:64]).removeprefix("holdstill"), known, 1, 0.8)
    return f" (did you mean {known[close[0]]!r}?)" if close else ""


def merged(base: LiveSettings, asked: dict[str, Any], fixed: tuple[str, ...] = ()) -> LiveSettings:
    """`base` with the settings among what was asked, which may not change the `fixed` ones."""
    strangers = set(unknown(asked))
    known = {name: value for name, value in asked.items() if name not in strangers}
    changed = {respelled(name, LiveSettings.model_fields) for name in known}
    settings = LiveSettings.parse(base.model_dump(exclude=changed, exclude_unset=True) | known)
    for name in fixed:
        if getattr(settings, name) != getattr(base, name):
            raise InputError(f"setting {name!r} is fixed where Holdstill was started, and cannot be changed from here")
    return settings
