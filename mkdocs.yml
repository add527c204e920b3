# The site loads nothing from the network. `make docs` builds it.
site_name: SpinDoctor-FX
site_description: Diffusion MRI simulation with finite elements
site_dir: build/site
use_directory_urls: false  # The pages then open from disk too.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /licence.md
hooks: [scripts/site_pages.py]
watch: [README.md, spindoctor_fx]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  generator: false
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_signatures.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: public
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_source: false
            show_root_heading: true

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Coming from SpinDoctor: spindoctor.md
      - Running on HPC: hpc.md
  - Reference:
      - Case reference: case.md
      - Segmented images: images.md
      - Meshing volumes: volumes.md
      - Free shapes: shapes.md
      - Chains of spheres: spheres.md
      - Mesh files: meshes.md
      - Surfaces and SWC files: surfaces.md
      - Gradient tables and export: tables.md
      - Pulseq files: pulseq.md
      - Time dependence, exchange and modes: time_dependence.md
      - Derivatives, models and fits: fitting.md
      - Python API: python.md
      - API reference: api.md
  - Background:
      - Equations and methods: methods.md
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md
