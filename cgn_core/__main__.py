import sys

from cgn_core.cli.main import main

sys.exit(main())
