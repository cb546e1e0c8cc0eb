"""The engine of every regression whose rows depend on a few linear indices."""
