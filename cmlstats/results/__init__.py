"""The results class: one core, and a sibling for each topic."""
