site_name: DeepESD
site_description: Downscale climate model archives into a published high-resolution ensemble
strict: true
use_directory_urls: false  # so that the built pages also open from a folder
exclude_docs: "*.py"
hooks: [docs/command_reference.py]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [navigation.sections, content.code.copy]

markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3

nav:
  - Start here:
      - Overview: index.md
      - Your own data: own-data.md
      - Before you publish: before-you-publish.md
      - If you were given an ensemble: receiving.md
  - How to:
      - Read station tables: stations.md
      - Read other formats and catalogs: sources.md
      - Deal with faults in the inputs: screening.md
      - Choose a model: choosing.md
      - Run on a cluster: hpc.md
      - Publish: publishing.md
      - Extend or correct an ensemble: keeping.md
      - Derive monthly means and indices: derived.md
      - Use plain files and imported networks: predict.md
      - Work in Python: python.md
      - Repeat the papers: papers.md
  - Explanations:
      - Methods: methods.md
      - The change signal: signal.md
      - Calibrated weather: weather.md
      - Validation and scores: evaluation.md
      - The ensemble report: ensemble.md
      - CliGAN: cligan.md
      - Speed and size: performance.md
      - Architecture: architecture.md
  - Reference:
      - Recipe: recipe.md
      - Models: models.md
      - What is read: inputs.md
      - Commands: commands.md
      - Python API: api.md
