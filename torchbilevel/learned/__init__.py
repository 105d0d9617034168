"""The learned prior: its networks, and the files that hold their weights."""
