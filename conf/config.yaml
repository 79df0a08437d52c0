defaults:
  - config_schema
  - target: litters
  - sampler: auto
  - override hydra/job_logging: none
  - _self_

num_chains: null # over all ranks; default: 1,024, or fewer where evaluations are costly or only gradients move the chains
num_samples: null # kept draws for each chain; null: until they are enough
warmup_steps: null # null: automatic
kernel: null # replaces the sampler's own, as in kernel=published
exploration: 1.0 # multiplies the effort spent looking for modes
seed: 0
device: null # null: a GPU if there is one
dtype: auto # float32 or float64; auto: draws in float64, from a target in float32 while that is accurate
thin: 1
sites: null # the sites to keep; null: all
checkpoint_seconds: 60
resume: null # a run's or a sweep's folder; or auto, to go on with whatever the output folder holds
rank_timeout_seconds: 1800 # under torchrun, the longest that a rank waits for the others
progress: true
tensorboard: true
plots: true

hydra:
  # Hydra would write its own copy of the config over that of a run which the folder already holds.
  output_subdir: null
  callbacks:
    sweep:
      _target_: torch_rgess.cli.sweeps.Start
  job:
    name: rgess
    chdir: false
  help:
    app_name: rgess
    template: |
      rgess: sample a posterior that has several modes or no usable gradient.

        rgess target=four_modes num_chains=4096
        rgess target=pyro target.source=model.py:model target.data=data.csv
        rgess --multirun sampler=auto,em_tmrgess seed=0,1
        rgess resume=<folder of a run or a sweep>
        rgess --config-dir my_conf target=my_target

      target:  litters, four_modes, covtype, planets; for your own code pyro, torch, numpy
      sampler: auto, em_gmrgess, vi_gmrgess, sa_gmrgess, em_tmrgess, ess, gess, regional_mh, random_walk

      The keys and their values (rgess target=numpy --help shows that target's keys):

      $CONFIG
      rgess --hydra-help lists Hydra's own flags.
