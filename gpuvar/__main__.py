"""`python -m gpuvar` is the same as `gpuvar`."""

import sys

from gpuvar.cli import main

if __name__ == "__main__":
    sys.exit(main())
