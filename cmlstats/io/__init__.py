"""The files that users keep: saved fits of every format, and the draws of a resampling run."""
