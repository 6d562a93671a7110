import sys

from torchtomo.cli import main

sys.exit(main())
