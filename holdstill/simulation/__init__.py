"""A virtual scanner, which shares no numerics with the solver."""
