site_name: hcjax
site_description: A batched JAX simulator and learner for altruistic robot allocation
site_dir: out/site
strict: true
# So that the site works from a folder, with no server.
use_directory_urls: false
hooks: [experiments/manual/site_hooks.py]
validation: {anchors: warn, omitted_files: warn}
extra_css: [site.css]

theme:
  name: material
  font: false
  palette: {primary: indigo}
  features: [navigation.sections, navigation.footer, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            heading_level: 3
            members_order: source
            inherited_members: true
            docstring_options: {warnings: false, returns_multiple_items: false}
            # These methods have no underscore, but are not public.
            filters:
              - "!^_"
              - "!^(complaint|description|draw_settings|replace|shares|site_keys|site_settings)$"
              - "!^(travel_time|road_length|off_the_links|number|shown)$"

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - The model: model.md
      - The wider world: world.md
  - How to:
      - Import a spreadsheet: tables.md
      - Import satellite fires: firms.md
      - Get tables and pictures: report.md
      - Decide live: live.md
      - Write a mission: missions.md
      - Write a policy or network: own_methods.md
      - Train on exact labels: training.md
      - Train a local network: local.md
      - Use RL libraries: gymnasium.md
      - Write a training loop: own_loop.md
      - Run sweeps: sweeps.md
      - Use devices and hosts: devices.md
      - Run a process for each team: teams.md
      - Drive robots: testbed.md
  - Reference:
      - Commands: commands.md
      - Scenario files: scenarios.md
      - Python API: api.md
      - Every argument: reference.md
      - Exports: export.md
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Upgrading: changelog.md
  - Methods and results:
      - Methods and baselines: baselines.md
      - The paper's results: paper.md
      - The exact optimum: exact.md
      - One-step networks: networks.md
      - gnn-horizon: horizon.md
      - The planner: planner.md
      - What Hamilton's rule costs: rule.md
      - Speed and scale: performance.md
