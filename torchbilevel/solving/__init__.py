"""Running settings that are all filled in: directly or by iterations, whole or in slabs."""
