"""Reconstruct scans and score the results. See `python eval.py --help`."""

import sys

from unrolled_admm.cli.evaluate import main

if __name__ == "__main__":
    sys.exit(main())
