"""Holdstill inline: the Gadgetron gadget, the server and its client. `correct_motion` is public."""

from holdstill_gadgets.gadget import correct_motion

__all__ = ["correct_motion"]
