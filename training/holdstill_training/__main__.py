"""For ``torchrun -m holdstill_training fit ...``."""

from holdstill_training.cli import main

main()
