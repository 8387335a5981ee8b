import sys

from hjdist._cli.main import main

sys.exit(main())
