"""Rigid motion correction for 2D multi-shot fast spin echo brain MRI."""
