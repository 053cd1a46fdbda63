"""Machine code for the CPU's busiest loops. Each has a twin in torch, which a GPU runs and which is its test."""
