"""The batched CUDA engine. Importing it needs neither CuPy nor a GPU."""
