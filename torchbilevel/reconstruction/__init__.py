"""The driver that chooses settings and reconstructs. docs/automatic.md explains the method."""
