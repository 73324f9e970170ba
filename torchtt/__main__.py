import sys

from torchtt.cli import main

sys.exit(main())
