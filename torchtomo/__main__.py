import sys

from torchtomo.cli import program

sys.exit(program())
