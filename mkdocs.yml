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
  - Tutorials:
      - tutorials/video.md
      - tutorials/recording.md
      - tutorials/predict.md
      - tutorials/map.md
      - tutorials/neurons.md
      - tutorials/sweep.md
      - tutorials/own-rule.md
  - How to:
      - how-to/replay.md
      - how-to/predict.md
      - how-to/forecast.md
      - how-to/neurons.md
      - how-to/run.md
      - how-to/scale.md
      - how-to/python.md
      - how-to/extend.md
  - The models explained:
      - models/tpc.md
      - models/learning.md
      - models/one-showing.md
      - models/deep.md
      - models/maps.md
      - models/baselines.md
  - Reference:
      - reference/files.md
      - reference/metrics.md
      - reference/settings.md
      - API:
          - api/functions.md
          - api/memories.md
          - api/extending.md
          - api/lightning.md
          - api/data.md
      - Results:
          - results/accuracy.md
          - results/paper.md
          - results/later.md
          - results/speed.md
      - reference/fast-paths.md
      - reference/architecture.md
      - reference/glossary.md
