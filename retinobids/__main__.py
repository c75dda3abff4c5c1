"""`python -m retinobids`."""

import sys

from retinobids.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
