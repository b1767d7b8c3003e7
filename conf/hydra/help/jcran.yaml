defaults:
  - default
  - _self_

app_name: jcran
template: |
  jcran simulates the uplink of a cloud radio access network. It designs the users' beamformers
  and the base stations' fronthaul quantizers together, and measures the rates over random drops.
  A run prints a table and writes results.nc, summary.csv and figures under outputs/.

  Examples:
    jcran                                              a quick study of 21 sectors
    jcran drops=1000 'fronthaul_mbps=[60,120,240]'     any key below can be set
    jcran 'method=[baseline,separate,sca]'             a list compares schemes on the same drops
    jcran 'method=[sca,my_module.my_design]'           your own function, beside ours
    jcran solver.history=true                          also store and plot convergence curves
    jcran experiment=paper                             the figures of Zhou and Yu (2016)
    jcran experiment=planning                          where a fronthaul budget should go
    jcran experiment=upgrade                           which links to upgrade, and by how much
    jcran experiment=downlink                          precoding and compression for the downlink
    jcran experiment=quantizers                        what quantizers that can be built deliver
    jcran experiment=cell_free                         centralised or distributed, at equal fronthaul
    jcran experiment=wideband                          subbands that share each power and link
    jcran scenario.sites_file=sites.csv                your own sites
    jcran scenario=file scenario.path=h.npy scenario.layout=sionna
    jcran -m scenario.power_dbm=10,23                  a sweep, merged at the end
    jcran hydra.run.dir=outputs/mine                   repeat it to resume; raise drops to extend
    jcran redraw=outputs/mine export=mat               report again without solving
    jcran --config-dir mine experiment=my_study        reads mine/experiment/my_study.yaml

  Choices:
  ${jcran_choices:}

  Groups (choose with group=name):
  $APP_CONFIG_GROUPS
  Keys (set with key=value):
  $CONFIG
  --hydra-help lists Hydra's own flags.
