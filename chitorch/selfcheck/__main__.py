import os
import sys

from chitorch.selfcheck import main

os.environ["CHITORCH_COMPILE"] = "1"  # or the reference would stand in on such small cases
sys.exit(main())
