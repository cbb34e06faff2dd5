site_name: lcrt_std
site_description: Model-robust standardization for longitudinal cluster-randomized trials
# So that the built pages also open straight from the disk.
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: |
  /site/*.py
  __pycache__/
extra_css: [site/style.css]
watch: [lcrt_std, CHANGELOG.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # Nothing is loaded from another host.
  font: false
  icon: { logo: material/stairs }
  palette: { primary: blue grey, accent: blue }
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            inherited_members: true
            filters: ["!^_"]
            members_order: source
            group_by_category: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: false
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/stepped-wedge.md
      - tutorials/cohort.md
      - tutorials/registry.md
  - How-to:
      - Read the data: [input.md, folders.md, expressions.md]
      - Analyse the trial:
          [designs.md, missing-data.md, exposure-time.md, strata.md, rates.md, subgroups.md, randomization.md, reports.md]
      - Plan a trial: [sample-size.md, simulation.md]
      - Build a pipeline: [polars.md, sql.md, engines.md, summaries.md, scheduling.md]
      - from-r.md
  - Reference:
      - api.md
      - Functions and classes:
          - reference/analysis.md
          - reference/result.md
          - reference/joint.md
          - reference/imputation.md
          - reference/summaries.md
          - reference/studies.md
          - reference/own-models.md
          - reference/plugins.md
          - reference/errors.md
      - command-line.md
      - formulas.md
      - models.md
      - saved-results.md
      - limits.md
      - performance.md
      - repository/CHANGELOG.md
  - Explanation:
      - estimands.md
      - covariates.md
      - method.md
      - imputation-models.md
      - validation.md
      - mathematics.md
      - architecture.md
      - repository/CONTRIBUTING.md
