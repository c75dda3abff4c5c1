#!/usr/bin/env python3
"""The entry point that BIDS Apps have by convention; the same as the `retinobids` command."""

import sys

from retinobids.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
