"""The signal equation. Begin at `equation.py`; docs/method.md has it in symbols."""
