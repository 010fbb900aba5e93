site_name: botwin
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_submodules: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
hooks: [docs/hooks.py]
exclude_docs: hooks.py
nav:
  - index.md
  - concepts.md
  - Tutorials:
      - tutorials/1-first-calibration.md
      - tutorials/2-wear.md
      - tutorials/3-wind.md
      - tutorials/4-fmu.md
      - tutorials/5-legacy-solver.md
      - tutorials/6-what-to-measure.md
      - tutorials/7-queues.md
      - tutorials/8-botorch-loop.md
      - tutorials/9-calibrating-ahead.md
      - tutorials/10-steering-wakes.md
      - tutorials/11-narrowing-a-forecast.md
      - tutorials/12-a-week-at-a-clinic.md
      - tutorials/13-which-to-inspect-first.md
  - Tasks:
      - problems.md
      - calibration.md
      - noise.md
      - Random systems: randomness.md
      - twin.md
      - dynamics.md
      - fleets.md
      - questions.md
      - unattended.md
      - predictive.md
      - roots.md
      - selection.md
      - attribution.md
      - reports.md
      - simulators.md
      - botorch.md
  - Methods:
      - methods/default-design.md
      - methods/noise-model.md
      - Synthetic likelihood: methods/synthetic-likelihood.md
      - methods/filter.md
      - methods/dynamic-calibration.md
      - methods/memory.md
      - Fleets: methods/fleets.md
      - methods/questions.md
      - methods/eivar.md
      - methods/root-finding.md
      - methods/sample-paths.md
      - methods/submodel-uncertainty.md
  - Reference:
      - warnings.md
      - glossary.md
      - command-line.md
      - data-files.md
      - state.md
      - limits.md
      - benchmarks.md
      - architecture.md
      - api.md
