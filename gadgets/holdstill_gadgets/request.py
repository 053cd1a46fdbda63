"""The settings that a peer asks for: in a chain's properties, the header's user parameters, or JSON."""

from __future__ import annotations

import json
import re
import xml.etree.ElementTree as ET
from typing import Any

from pydantic import Field

from holdstill.errors import InputError
from holdstill.raw.header import Header, parse_xml
from holdstill.settings import Settings

_PREFIX = "holdstill_"
_CHOOSE_A_MODULE = ("config", "customconfig")  # FIRE's own parameters; Holdstill has one chain


class LiveSettings(Settings):
    """`Settings`, and the form of the images on the wire."""

    integer_images: bool = Field(default=False, description="Send 12-bit integers, as scanners expect, not floats.")
    intensity_scale: float | None = Field(
        default=None, gt=0, description="Integer levels per raw unit; by default the scan's brightest pixel sets it."
    )


def from_chain(text: bytes) -> dict[str, str]:
    """The properties of an external node's configuration, or of Holdstill's node in a whole chain."""
    if b"<" not in re.sub(rb"<\?xml[^>]*>", b"", text):  # a module's name, or what <distributed> leaves of a node
        return {}
    root = parse_xml(text, "the chain")
    nodes = [root]
    if root.find("stream") is not None:
        externals = root.findall(".//external")
        ours = [each for each in externals if each.find("execute[@name='holdstill_gadgets']") is not None]
        ours = ours or [each for each in externals if each.find("connect") is not None]
        nodes = [node for each in ours[:1] for node in each.findall("configuration")]
    properties: dict[str, str] = {}
    for element in (element for node in nodes for element in node):
        name, value = _field(element, "name"), _field(element, "value")
        if element.tag != "property" or name is None or value is None:
            raise InputError(f'the chain has a <{element.tag}> where <property name="..." value="..."/> is expected')
        if properties.setdefault(name, value) != value:
            raise InputError(f"the chain sets {name!r} twice, to different values")
    return properties


def _field(element: ET.Element, name: str) -> str | None:
    """Gadgetron allows both an attribute and a child element."""
    text = element.get(name, element.findtext(name))
    return None if text is None else text.strip()


def is_external_node(text: bytes) -> bool:
    """Whether this configuration comes from Gadgetron itself, which sends only the node's own part, or nothing."""
    return b"<stream" not in text.replace(b"\0", b"") and (b"<" in text or not text.strip())


def from_header(header: Header) -> dict[str, str]:
    """User parameters such as ``holdstill_method``: the only settings that survive distribution."""
    return {
        name.removeprefix(_PREFIX): value for name, value in header.user_parameters.items() if name.startswith(_PREFIX)
    }


def from_json(text: bytes) -> dict[str, Any]:
    """The `parameters` of FIRE's JSON; any other text asks for nothing."""
    if not text.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return {}
    try:
        parameters = json.loads(text).get("parameters", {})
    except (ValueError, RecursionError) as error:
        raise InputError(f"the parameters are not valid JSON: {error}") from None
    if not isinstance(parameters, dict):
        raise InputError("the JSON's parameters must be an object")
    return {name: value for name, value in parameters.items() if name not in _CHOOSE_A_MODULE and value != ""}


def merged(base: LiveSettings, asked: dict[str, Any], fixed: tuple[str, ...] = ()) -> LiveSettings:
    """`base` with what was asked, which may not change the `fixed` settings."""
    settings = LiveSettings.parse(base.model_dump() | {name.replace("-", "_"): value for name, value in asked.items()})
    for name in fixed:
        if getattr(settings, name) != getattr(base, name):
            raise InputError(f"setting {name!r} is fixed where Holdstill was started, and cannot be changed from here")
    return settings
