site_name: Step-MPPI
site_description: A learned sampling controller for robots
strict: true
use_directory_urls: false  # so that the site can be read from the disk, with no server

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]

nav:
  - Start: index.md
  - Any system:
      - Your own system: own-system.md
      - Writing a Problem: problem.md
      - A robot from its file: robots.md
      - Robot files: robot-files.md
      - Training: training.md
      - Controlling a real plant: feedback.md
      - Bundles: bundle.md
      - Deployment: deployment.md
  - The car:
      - Driving: car.md
      - Tracks: tracks.md
      - Calibration: calibration.md
      - Racelines: raceline.md
      - Racing: racing.md
      - Lidar: lidar.md
      - ROS 2: ros.md
  - Other built-in systems:
      - The quadruped: quadruped.md
      - Traffic: traffic.md
  - Reference:
      - Method: method.md
      - Benchmarks: benchmarks.md
      - Glossary: glossary.md
      - API: api.md
  - For contributors:
      - Architecture: contributing/architecture.md
      - Tests: contributing/tests.md
