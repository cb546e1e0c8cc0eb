"""Ready regressions on the engine in `index`."""
