"""What users call: a folder for each kind of forest, on a common `base`."""
