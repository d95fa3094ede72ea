import sys

from dmptorch.cli.main import main

sys.exit(main())
