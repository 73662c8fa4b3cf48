"""`python -m lerag_torch`, the form that torchrun needs."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
