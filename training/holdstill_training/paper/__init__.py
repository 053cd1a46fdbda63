"""Training and baselines for the method of Singh et al. (MIDL 2023)."""
