# Your own channels. See docs/channel-files.md.
kind: file
path: null
layout: null # native, sionna, deepmimo, or a name for each axis; null is native
variable: null
bs_antennas: null
user_antennas: null
symbols: null
subcarriers: null
subbands: null # how many subcarriers make one wideband drop; null makes each a drop
total_subcarriers: null # layout deepmimo needs it: its channels are divided by the root of this
gain_db: 0.0
noise_normalised: false # true: power and noise are both 1
snr_db: null # for normalised channels: the power over the noise
bandwidth_mhz: 10.0
power_dbm: 23.0
noise_dbm_per_hz: -169.0
noise_figure_db: 7.0
bs_power_dbm: 43.0 # in the downlink
user_noise_figure_db: 9.0
pilot_length: null # samples of pilots in each block; null means exact channels
coherence_length: 200
pilot_power_dbm: null # null is power_dbm
pilot_snr_db: null # for normalised channels; null is snr_db
prior: null # pilots need drop_gain or file_covariance
