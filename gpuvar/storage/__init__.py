"""Model files and pickles: plain arrays and JSON, described in docs/model-files.md."""
