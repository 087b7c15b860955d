"""`python -m toricrisk`."""

import sys

from toricrisk.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
