"""One scan's way: its stages, the workers and the device, the fallbacks, and progress."""
