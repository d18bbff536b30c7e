"""The same as `unfolded train`."""

import sys

from unfolded.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
