"""`python -m exframe`, which is how `torchrun` starts it."""

import sys

from exframe.cli import main

if __name__ == "__main__":
    sys.exit(main())
