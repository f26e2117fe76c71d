# The manual as a site: `make docs`. docs/build_site.py adds the README, the changelog, the notebooks and the API.
site_name: qrjax
use_directory_urls: false  # so that it opens from disk
strict: true
hooks: [docs/build_site.py]
watch: [README.md, CHANGELOG.md, notebooks, qrjax]
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Start: index.md
  - Jobs:
      - costs.md
      - programmes.md
      - review.md
      - build.md
      - days.md
      - impact.md
      - fitting.md
      - validation.md
      - strategies.md
      - learning.md
      - audit.md
      - real-days.md
      - paper.md
      - feedback.md
  - Notebooks: []
  - Reference:
      - reference.md
      - data.md
      - inputs.md
      - trading.md
      - model.md
      - calibration.md
      - realism.md
      - limits.md
      - performance.md
      - changelog.md
      - glossary.md
  - For maintainers:
      - architecture.md
      - notes-loop.md
      - notes-kernel.md
      - notes-anchored-fit.md
      - samples.md
  - API: []

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - attr_list
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/fence_doctests.py]
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 90
            docstring_section_style: list
