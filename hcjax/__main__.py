"""Lets `python -m hcjax` stand for `hcjax`."""

import sys

from hcjax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
