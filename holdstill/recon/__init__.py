"""Images: ARC, the corrected image, and both networks."""
