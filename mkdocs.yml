site_name: gformula
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables, fenced_code]
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation:
  anchors: warn
nav:
  - index.md
  - first-analysis.md
  - start-stop.md
  - dated-visits.md
  - nhefs.md
  - registry.md
  - trials.md
  - data.md
  - time.md
  - records.md
  - models.md
  - strategies.md
  - best-rule.md
  - missing-data.md
  - joint-imputer.md
  - intervals.md
  - checking.md
  - messages.md
  - robustness.md
  - weighting.md
  - coverage.md
  - reporting.md
  - releasing.md
  - any-estimator.md
  - speed.md
  - validation.md
  - limits.md
  - glossary.md
  - analysis-file.md
  - python.md
  - upgrading.md
  - other-tools.md
  - architecture.md
