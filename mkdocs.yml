site_name: fe_resum
site_description: Time stepping for FEniCSx without a time loop
# So the links also work when the site is opened from the disk. Only the search needs a server.
use_directory_urls: false
hooks: [scripts/site_pages.py]
watch: [README.md, demos, fe_resum]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: blue grey
extra_css: [site.css]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: /demos/

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_", "^__call__$", "!^record$"]

nav:
  - Getting started:
      - Home: index.md
      - installation.md
      - Tutorial: tutorial.md
  - How-to guides:
      - porting.md
      - forms.md
      - data.md
      - tolerances.md
      - restart.md
      - parallel.md
      - troubleshooting.md
      - meshes.md
      - Several fields: several-fields.md
      - Ready-made models:
          - navier-stokes.md
          - level-sets.md
          - reduced-models.md
          - odes.md
          - series.md
  - Examples:
      - gallery.md
  - API:
      - Overview: api.md
  - Background:
      - method.md
      - validation.md
      - performance.md
      - papers.md
  - For contributors:
      - architecture.md
      - benchmarks.md
      - checkpoint-format.md
