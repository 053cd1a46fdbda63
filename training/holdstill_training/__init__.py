"""Training the weights, offline. Its interface is the `holdstill-train` command."""
