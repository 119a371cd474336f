"""The entry point of `python -m chitorch.selfcheck`."""

import sys

from chitorch.selfcheck import main

if __name__ == "__main__":
    sys.exit(main())
