"""The same as `unfolded reproduce`."""

import sys

from unfolded.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
