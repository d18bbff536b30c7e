"""The same as `unfolded evaluate`."""

import sys

from unfolded.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
