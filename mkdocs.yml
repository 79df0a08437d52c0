site_name: torch_rgess
site_description: A sampler for posteriors with several modes or no usable gradient
use_directory_urls: false # so that the site opens from its folder too
hooks: [scripts/manual.py]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(bind_model|from_fields|to_fields|tuning|dense|leading|pick|draw|whiten|colour|spread|pulls|distances|log_components|log_joint|assign|draw_region|replace|tuned|reweighted|select|collapsed|setup|cleanup|logging)$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            members_order: source
            show_signature_annotations: true
            show_source: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Coming from:
      - emcee, dynesty, nautilus: simulators.md
      - Pyro's NUTS: from-pyro.md
      - JAX: from-jax.md
      - PyMC: from-pymc.md
      - bilby: from-bilby.md
      - Cobaya: from-cobaya.md
  - Using it:
      - models.md
      - verdict.md
      - after-the-fit.md
      - run-length.md
      - few-calls.md
      - precision.md
      - symmetry.md
      - planets.md
  - Running it:
      - command-line.md
      - data.md
      - sweeps.md
      - run-folders.md
      - gpu.md
      - distributed.md
  - How it works:
      - method.md
      - adaptation.md
      - gradients.md
      - geometry.md
      - evaluation.md
      - paper.md
  - Measurements:
      - calibration.md
      - speed.md
      - speed-calls.md
      - speed-gpu.md
      - scaling.md
  - Reference:
      - api.md
      - From the docstrings: reference.md
      - format.md
      - references.md
      - contributing.md
