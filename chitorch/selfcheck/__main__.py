"""The entry point of `python -m chitorch.selfcheck`."""

import os
import sys

from chitorch.selfcheck import main

if __name__ == "__main__":
    os.environ["CHITORCH_COMPILE"] = "1"  # or the reference would take such small cases
    sys.exit(main())
