"""The terms of the signal equation, one to a file."""
