"""From a channel file as its owner keeps it, to taps for `link.channel_file`."""
