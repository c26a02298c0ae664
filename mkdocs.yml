site_name: jaxblup
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from elsewhere
  navigation_depth: 3
hooks:
  - tools/site_index.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Guide:
      - tutorial.md
      - trial.md
      - models.md
      - classes.md
      - translation.md
      - files.md
      - pev.md
      - reml.md
      - decisions.md
      - experiments.md
      - genomics.md
      - structures.md
      - matrices.md
      - simulation.md
      - jax.md
  - Reference:
      - api.md
      - methods.md
      - accuracy.md
      - performance.md
      - limits.md
  - Project:
      - architecture.md
      - contributing.md
