# @package _global_
# Rebuilds the shipped design: unfolded train experiment=single_carrier_relay_no_relays
defaults:
  - single_carrier_relay_soft_design

link:
  relay_power: 0.0 # at any fixed power, the noise that these relays forward is an error floor
