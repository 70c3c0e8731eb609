site_name: tilegeo
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/site.py]
exclude_docs: |
  /*.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: readthedocs
  highlightjs: false  # it would load a script from another host
nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - parana.md
      - gallery.md
      - python.md
      - gravsoft.md
  - Data:
      - data.md
      - stations.md
      - cruises.md
      - ocean.md
      - resolution.md
  - Results:
      - checks.md
      - heights.md
      - store.md
  - Method:
      - method.md
      - model.md
      - papers.md
      - accuracy.md
      - speed.md
      - benchmarks/README.md
  - Large jobs:
      - clusters.md
      - kubernetes.md
  - Reference:
      - Workflow keys: workflow.md
      - Python API: api.md
      - CHANGELOG.md
      - CONTRIBUTING.md
