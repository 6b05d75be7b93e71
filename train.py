"""Train the layers on a folder of scans. See `python train.py --help`."""

import sys

from unrolled_admm.cli.train import main

if __name__ == "__main__":
    sys.exit(main())
