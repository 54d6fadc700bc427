"""The method itself, on numpy and cryptography alone. Nothing here knows about a server."""
