site_name: tpc_lightning
site_description: Sequential memory with temporal predictive coding, on PyTorch Lightning
use_directory_urls: false # so that the site opens from the disk
exclude_docs: /*.py
extra_css: [site.css]
hooks: [docs/linked_files.py]

theme:
  name: material
  font: false # the site fetches nothing
  features: [content.code.copy, navigation.footer]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: [__init__]
            members: false # an entry names those that it shows
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  nav: {omitted_files: warn}
  links: {anchors: warn, unrecognized_links: warn, absolute_links: warn}

nav:
  - Home: index.md
  - how-it-works.md
  - Tutorials:
      - tutorials/video.md
      - tutorials/recording.md
      - tutorials/predict.md
      - tutorials/map.md
      - tutorials/neurons.md
      - tutorials/sweep.md
      - tutorials/own-rule.md
  - Memories:
      - choosing.md
      - two-layer.md
      - one-showing.md
      - prediction.md
      - deep.md
      - text.md
      - video.md
      - maps.md
      - grid-cells.md
      - models.md
      - baselines.md
      - rules.md
      - recall.md
  - Data:
      - own-data.md
      - files.md
      - cues.md
      - recordings.md
      - surprise.md
      - plots.md
      - symbols.md
      - gaps.md
      - controls.md
      - datasets.md
      - splits.md
  - Runs:
      - configs.md
      - run-folder.md
      - tracking.md
      - checkpoints.md
      - resuming.md
      - scaling.md
      - sweeps.md
  - Python:
      - streams.md
      - lightning.md
      - extending.md
      - architecture.md
  - API reference:
      - api/functions.md
      - api/memories.md
      - api/extending.md
      - api/lightning.md
      - api/data.md
  - Measurements:
      - accuracy.md
      - paper.md
      - later.md
      - performance.md
      - fast-paths.md
  - glossary.md
