"""Training the network of the `hybrid` method."""
