# The paper's Table I: 19 sites of 3 sectors, of which the central 21 sectors cooperate.
kind: network
sites: 19
cooperating_sites: 7
sectors: 3
users_per_cell: 20
bs_antennas: 2
user_antennas: 2
association: strongest # or nearest, which leaves shadowing out
site_spacing_m: 500.0
bandwidth_mhz: 10.0
power_dbm: 23.0
noise_dbm_per_hz: -169.0
noise_figure_db: 7.0
bs_power_dbm: 43.0 # in the downlink
user_noise_figure_db: 9.0
antenna_gain_dbi: 14.0
path_loss_at_1km_db: 128.1
path_loss_db_per_decade: 37.6
shadowing_db: 8.0
shadowing_correlation: 0.5

# The paper is silent on the rest: these are this project's assumptions.
min_distance_spacings: 0.07
beamwidth_deg: 70.0
front_to_back_db: 20.0
outside_users_per_cell: 1.0
picos_per_site: 0
pico_distance_spacings: 0.35
pico_min_distance_spacings: 0.02
pico_antenna_gain_dbi: 5.0
pico_path_loss_at_1km_db: 140.7
pico_path_loss_db_per_decade: 36.7
pico_fronthaul_ratio: 0.25 # a pico link's capacity over a sector's, under split=given

# Beyond the paper. See docs/networks.md and docs/estimation.md.
sites_file: null # your own sites, in place of the grid. See docs/sites.md
sheet: null # of a workbook
columns: # their titles; null finds one by its name, and none reads none
  {x: null, y: null, latitude: null, longitude: null, azimuth: null, height: null, fronthaul: null, site: null, name: null}
crs: null # the EPSG code of the positions
centre: null # with radius_m, it chooses among the sites
radius_m: null
coverage_radius_m: null
wraparound: false
bs_height_m: 0.0
pico_power_dbm: 30.0 # in the downlink
pico_height_m: null # null is bs_height_m
user_height_m: 0.0
fading: rayleigh
fading_draws: 1 # for each drop; more give ergodic rates
subbands: 1 # more make the channel wideband. See docs/wideband.md
delay_spread_ns: 300.0
antenna_spacing_wavelengths: 0.5
azimuth_spread_deg: 15.0
elevation_spread_deg: 15.0
rician_factor_db: 10.0
pilot_length: null # samples of pilots in each block; null means exact channels
coherence_length: 200
pilot_power_dbm: null # null is power_dbm
