"""The estimated error, each slice's status, and the verdict."""
