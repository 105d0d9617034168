"""The demo, and the three experiments of Helou and Simões. docs/experiments.md has the findings."""
