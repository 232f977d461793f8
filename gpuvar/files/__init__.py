"""Reading and writing files. Import the submodules directly: only some of them need pandas."""
