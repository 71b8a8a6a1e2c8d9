site_name: torchmlip
site_dir: build/manual
use_directory_urls: false  # so that the site opens from a folder, without a server
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
plugins: [search]

theme:
  name: material
  font: false  # it would come from the network
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# hooks.py adds index.md, which is the README, and the pages of the examples.
nav:
  - Getting started:
      - Overview: index.md
      - installation.md
      - tutorial.md
      - pretrained.md
      - learning.md
  - Guides:
      - Preparing data: data.md
      - choosing.md
      - training.md
      - Checking a model: check.md
      - Computing properties: properties.md
      - Running LAMMPS: lammps.md
      - Running OpenMM: openmm.md
      - Running ASE: ase.md
      - compare.md
      - extrapolation.md
      - labelling.md
      - clusters.md
      - gpu.md
      - modules.md
      - embedding.md
      - troubleshooting.md
  - Reference:
      - conventions.md
      - configuration.md
      - api.md
      - model-file.md
      - Architectures:
          - pace.md
          - ictp.md
          - mace.md
          - nequip.md
          - leignn.md
          - gemnet.md
          - mabnet.md
      - accuracy.md
      - performance.md
      - Examples:
          - examples/silicon.md
          - examples/water.md
          - examples/acetylacetone.md
          - examples/lips.md
          - examples/learning.md
          - examples/lammps.md
          - examples/openmm.md
          - examples/ase.md
          - examples/modules.md
          - examples/embedding.md
  - For contributors:
      - contributing.md
      - architecture.md
      - plan.md
