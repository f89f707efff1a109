import sys

from sparsescan.cli import main

sys.exit(main())
