import sys

from simdflow.cli import main

sys.exit(main())
