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
  - Tutorials:
      - From a file to a point cloud: tutorial.md
      - Train your own prior: priors.md
      - Gallery: gallery.md
  - How to:
      - Read your file: formats.md
      - Read a stream of time tags: streams.md
      - Describe your instrument: instruments.md
      - Use a camera or a beam: footprint.md
      - Look at a result: viewer.md
      - Make a movie: movies.md
      - Run a sweep: sweeps.md
      - Tune the regularisation: tuning.md
      - Train a method: training.md
      - Compare methods: benchmark.md
      - Use a GPU, a Mac or Windows: devices.md
  - Explanation:
      - Concepts: concepts.md
      - Calibration: calibration.md
      - Unmixing: unmixing.md
      - Soft: soft.md
      - Learned: learned.md
      - Architecture: architecture.md
  - Reference:
      - Commands and keys: commands.md
      - Outputs: outputs.md
      - API: api.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - The paper's figures: paper.md
      - Contributing: contributing.md
