"""The same as `unfolded benchmark`."""

import sys

from unfolded.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", *sys.argv[1:]]))
