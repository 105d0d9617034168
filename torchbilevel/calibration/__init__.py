"""Finding what the scanner really did, and saying it. ``procedure`` has the order of the steps."""
