"""`python -m nlmebayes` is the command `nlmebayes`."""

import sys

from nlmebayes.cli import main

if __name__ == "__main__":
    sys.exit(main())
