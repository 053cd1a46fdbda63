"""From ISMRMRD readouts, as converters really write them, to each image's lines. Nothing here needs torch."""
