site_name: jaxpop
use_directory_urls: false
theme: { name: material, font: false }
hooks: [docs/site.py]
exclude_docs: site.py
validation: { anchors: warn, unrecognized_links: warn }
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { show_root_heading: true, show_root_full_path: false, show_source: false, heading_level: 3 }
nav:
  - Your question: index.md
  - Install: repository/README.md
  - Tutorials: [tutorial.md, tutorial-extinction.md]
  - Data: [data.md, weather.md, covariates.md, tables.md]
  - Models:
      - models/README.md
      - models/community.md
      - models/matrix.md
      - models/leslie.md
      - models/degree-day.md
      - models/recovery.md
      - models/dispersal.md
  - Fits: [fitting.md, chance.md, convergence.md, forecasts.md, publishing.md]
  - Studies: [viability.md, ensembles.md, analyses.md, batch.md]
  - Reference: [reference.md, api.md, performance.md, repository/fits/README.md, repository/fits/calibration.md]
  - Development: [architecture.md, repository/CONTRIBUTING.md]
