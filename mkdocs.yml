site_name: Hamiltonian bridge
site_description: Optimal control of pattern-forming systems
use_directory_urls: false
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guides:
      - Solving: solving.md
      - Sweeps: sweeps.md
      - Costs, constraints and horizons: constraints.md
      - Quasipotentials: quasipotentials.md
      - Accuracy: accuracy.md
      - Controllers: controllers.md
      - Control under noise: apic.md
      - Deriving: deriving.md
      - Closed forms: analysis.md
      - Your own code: code.md
      - Fields: fields.md
      - Sharp coefficients and fronts: fronts.md
      - Auxiliary fields: auxiliary.md
      - Complex, vector and nematic fields: field-types.md
      - Cylinders and balls: round-geometry.md
      - The five PDEs: pdes.md
      - Figures for a paper: figures.md
      - Geometry of paths: geometry.md
      - Generative protocol: generative.md
      - Notebooks: notebooks.md
  - Your own solver:
      - Verifying a path: verifying.md
      - Verifying a general problem: verifying-general.md
      - The dynamics alone: forward.md
      - Gradients, adjoints and controllers: testing.md
      - Ensembles: ensembles.md
      - Diagnosis: diagnosis.md
      - Exact solutions: catalogue.md
      - Files: files.md
      - Judging by residuals: residuals.md
  - Gallery:
      - Overview: gallery/index.md
      - gallery/gray-scott.md
      - gallery/drop.md
      - gallery/switching.md
      - gallery/schrodinger-bridge.md
      - gallery/heated-rod.md
      - gallery/maier-stein.md
      - gallery/moving-trap.md
      - gallery/nucleation.md
      - gallery/active-nematic.md
      - gallery/spiral-wave.md
      - gallery/keller-segel.md
      - gallery/noisy-well.md
      - gallery/adjoint-hunt.md
  - Reference:
      - Problem files: problem-files.md
      - Solver settings: solver-settings.md
      - Tolerances of the checks: tolerances.md
      - Python API: api.md
      - API reference: reference.md
  - Background:
      - Methods: methods.md
      - Differences from the paper: paper.md
      - Checks: checks.md
      - Checks of a derivation: derivation-checks.md
      - Performance: performance.md
      - Published problems: published.md
  - Contributing: contributing.md

theme:
  name: material
  font: false # The site loads nothing from the network.
  palette: { primary: blue grey }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

extra_css: [site/style.css]
extra_javascript: [site/mathjax.js, site/tex-svg-full.js]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            preload_modules: [bridge_theory]
            show_if_no_docstring: true
            members_order: source
