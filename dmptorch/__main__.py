import sys

from dmptorch.cli.main import program

sys.exit(program())
