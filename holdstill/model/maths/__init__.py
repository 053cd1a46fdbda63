"""Transforms, rigid poses and linear algebra, which know nothing of MRI data."""
