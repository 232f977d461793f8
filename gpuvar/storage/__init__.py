"""Model files: plain arrays and JSON, described in docs/model-files.md."""
