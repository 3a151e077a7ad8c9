site_name: unmix_torch
site_description: Depth and reflectivity from single-photon lidar timestamps
site_dir: build/manual
strict: true
use_directory_urls: false  # so that it opens from disk
hooks: [scripts/manual_hooks.py]
watch: [README.md, CONTRIBUTING.md, gallery, unmix_torch]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # it would come from the network
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}  # the hook turns the formulas into MathML, which needs no script

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}  # one entry may name several

not_in_nav: /gallery/
nav:
  - Start: index.md
  - Gallery: gallery.md
  - Use it:
      - Commands and keys: commands.md
      - Read your file: formats.md
      - Look at a result: viewer.md
      - Movies: movies.md
      - Your instrument: instruments.md
      - Calibration: calibration.md
      - Sweeps: sweeps.md
      - Tuning: tuning.md
  - Methods:
      - Concepts: concepts.md
      - Learned: learned.md
      - Soft: soft.md
      - Unmixing: unmixing.md
      - Your own prior: priors.md
  - Measurements:
      - Accuracy: accuracy.md
      - Speed: speed.md
      - The paper: paper.md
  - Develop:
      - API reference: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md
