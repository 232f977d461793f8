"""A regular package, so that a dependency which ships its own `tests` cannot hide this one."""
