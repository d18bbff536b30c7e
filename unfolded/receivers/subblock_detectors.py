"""The path under which the first release documented zhang2012's detector."""

from unfolded.detectors.subblock import detect as detect
