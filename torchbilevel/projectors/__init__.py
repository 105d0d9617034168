"""Linear operators with exact transposes, and filtered backprojection."""
