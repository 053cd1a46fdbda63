"""The physics of a moving head under fixed coils, in torch."""
