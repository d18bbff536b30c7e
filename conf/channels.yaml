defaults:
  - run
  - _self_

input: null # a .npy, .npz, .mat, HDF5, text or CSV file
output: null # a .npz or .mat file for link.channel_file

# Whatever is null is worked out from the file. If it cannot be, a message asks for it.
variable: null # as NAME, or OUTER.INNER
axes: null # of realisations, taps, tones, paths, time, antennas, users, parts
header: null # whether a table's first row of numbers labels the columns
label_columns: null # a table's columns that hold no channel, as [0,1]
ragged: null # pad or commonest, for a cell whose entries differ in shape
complex: null # halves, pairs or real
pick: null # as {antennas:0}
centred: null # whether the zero frequency is the middle tone
tones: null # each column's distance from the carrier: a variable or a list
fft_size: null
band: null # [first, last] column
delays: null # the variable with the delays of paths
delay_unit: null # s, ms, us, ns or samples
align: null # whether to remove each row's leading delay
taps: null # keep at most this many
steps: null # cut time into realisations of this many steps
input_rate_hz: null # the file's sample rate
sample_rate_hz: null # the link's

max_error: 0.1 # the share of the energy that the taps may fail to rebuild
