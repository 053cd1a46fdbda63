"""Finding each shot's pose, and judging the result."""
