"""The compiled core: finding it, and calling it on tensors."""
