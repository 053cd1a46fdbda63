"""The `holdstill` command. Its modules import torch only inside the commands that compute."""
