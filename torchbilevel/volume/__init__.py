"""A whole scan to a folder of slices: in bounded memory, resumably, on any number of ranks."""
