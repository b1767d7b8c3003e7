# The running example of Demir, Bjornson and Sanguinetti (2021). See docs/cell-free.md.
defaults:
  - /dcc_clusters@_global_
  - _self_

kind: cell_free
stations: 100
users: 40
bs_antennas: 4
user_antennas: 1
side_m: 1000.0
placement: random # or grid
sites_file: null # your own BSs, in place of stations and placement. See docs/sites.md
sheet: null # of a workbook
columns: # their titles; null finds one by its name, and none reads none
  {x: null, y: null, latitude: null, longitude: null, azimuth: null, height: null, fronthaul: null, site: null, name: null}
crs: null # the EPSG code of the positions
centre: null # with radius_m, it chooses among the sites
radius_m: null
wraparound: true
bs_height_m: 11.5
user_height_m: 1.5
bandwidth_mhz: 20.0
power_dbm: 20.0
noise_dbm_per_hz: -174.0
noise_figure_db: 7.0
bs_power_dbm: 23.0 # in the downlink
user_noise_figure_db: 7.0
path_loss_at_1km_db: 140.6
path_loss_db_per_decade: 36.7
shadowing_db: 4.0
shadowing_decorrelation_m: 9.0
fading: local_scattering
fading_draws: 1 # for each drop; more give ergodic rates
subbands: 1 # more make the channel wideband. See docs/wideband.md
delay_spread_ns: 300.0
antenna_spacing_wavelengths: 0.5
azimuth_spread_deg: 15.0
elevation_spread_deg: 15.0
rician_factor_db: 10.0
pilot_length: 10 # samples of pilots in each block; null means exact channels
coherence_length: 200
pilot_power_dbm: null # null is power_dbm
