site_name: jaxnet
site_description: The econometrics of networks in JAX
site_dir: build/site
use_directory_urls: false # so that the site also opens from disk
strict: true
validation:
  anchors: warn
  omitted_files: warn
hooks: [docs/hooks.py]
not_in_nav: LICENSE.md
exclude_docs: |
  *.py
  *.pyc

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: { permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }

# docs/hooks.py adds the home page, the notebooks and the reference.
nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - Choosing a model: choosing.md
  - Guides:
      - Dyadic regression: dyadic.md
      - Amounts and periods: amounts.md
      - Friends of friends: ergm.md
      - Link games: games.md
      - Pairwise stability: stability.md
      - Meetings: meetings.md
      - Peer effects: peers.md
      - Experiments: experiments.md
      - Links for activities: activities.md
      - Data and formulas: data.md
      - Results: results.md
      - Saving: storage.md
      - Monte Carlo: montecarlo.md
      - GPUs: gpu.md
  - Notebooks: []
  - Reference:
      - Public names: api.md
      - upgrading.md
      - notation.md
      - bibliography.md
      - architecture.md
  - Validation:
      - replications.md
      - Departures: departures.md
      - performance.md
      - Dyadic regression: validation/dyadic.md
      - One wave: validation/ergm.md
      - Link games: validation/games.md
      - Pairwise stability: validation/stability.md
      - Meetings: validation/meetings.md
      - Peer effects: validation/peers.md
