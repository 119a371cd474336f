import os
import sys

from chitorch.selfcheck import main

if __name__ == "__main__":
    os.environ["CHITORCH_COMPILE"] = "1"  # or the reference would stand in on such small cases
    sys.exit(main())
