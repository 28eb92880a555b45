site_name: jaxgmrf
site_description: Gaussian fields in JAX, up to sizes far too large to factorise
site_dir: build/site
use_directory_urls: false  # so that the pages also open from disk

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]

nav:
  - Home: index.md
  - Worked problems:
      - A survey index: examples/survey.md
      - A satellite image: examples/satellite.md
      - Stations: examples/stations.md
      - Disease counts: examples/disease.md
      - A survey with a coastline: examples/coastline.md
      - Occupancy: examples/occupancy.md
  - Guide:
      - Formulas: formulas.md
      - Several predictors and outcomes: several.md
      - Models: models.md
      - Tables, rasters and files: data.md
      - Fields: fields.md
      - Meshes: meshes.md
      - Graphs: graphs.md
      - Counts: counts.md
      - Fitting: fitting.md
      - Posteriors: posteriors.md
      - NumPyro: numpyro.md
      - From R-INLA or sdmTMB: from-r.md
      - Troubleshooting: troubleshooting.md
  - Numerics:
      - Methods and glossary: methods.md
      - Linear algebra: linear-algebra.md
      - Determinants: determinants.md
      - Cholesky: cholesky.md
      - Devices: devices.md
      - Performance: performance.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            members_order: source
            inherited_members: true
            filters: ["!^_"]
            separate_signature: true
            line_length: 88
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_named_value: false, returns_multiple_items: false }
